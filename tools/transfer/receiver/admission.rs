//! What a sender may put at the top of the target: in a pull, only what was asked for.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use super::destination::Destination;
use crate::transfer::frame::Shape;
use crate::transfer::job::Rules;
use crate::transfer::pattern::NamePattern;
use crate::transfer::stop::Stop;
use crate::transfer::tree::shown;

pub struct Admission {
    /// Not so in a push, or if a source brings a folder's contents.
    is_restricted: bool,
    /// Whether each has come. Only a pattern lets a name come twice.
    literals: HashMap<OsString, bool>,
    patterns: Vec<NamePattern>,
    new_name: Option<OsString>,
    /// How many more names of any kind may come.
    left: u64,
}

impl Admission {
    pub fn new(asked: &[PathBuf], shape: Shape, destination: &Destination, rules: &Rules) -> Self {
        let names: Option<Vec<_>> = asked.iter().map(|source| rules.arrival_name(source)).collect();
        let names = names.unwrap_or_default();
        let literals = names.iter().map(|name| (name.into(), false)).collect();
        let patterns = names.iter().filter(|_| rules.wildcards).map(|name| NamePattern::new(name)).collect();
        let new_name = destination.new_name.clone();
        let left = match shape {
            Shape::Nothing => 0,
            _ if new_name.is_some() => 1,
            _ => u64::MAX,
        };
        Self { is_restricted: !names.is_empty(), literals, patterns, new_name, left }
    }

    /// The name under which `name` arrives.
    pub fn admit(&mut self, name: &OsStr) -> Result<OsString, Stop> {
        let is_allowed = self.allows(name);
        if let Some(has_come) = self.literals.get_mut(name) {
            *has_come = true;
        }
        if !is_allowed || self.left == 0 {
            return Err(Stop::violation(format_args!("{}, which was not asked for", shown(name))));
        }
        self.left -= 1;
        Ok(self.new_name.clone().unwrap_or_else(|| name.into()))
    }

    /// Whether the sender has a say over the target itself, and over what else is in it.
    pub fn covers_target(&self) -> bool {
        !self.is_restricted && self.left > 1
    }

    /// Whether `name` at the top is the sender's, so that a hard link may lead into it.
    pub fn covers(&self, name: &OsStr) -> bool {
        self.new_name.is_none() && (self.allows(name) || self.literals.contains_key(name))
    }

    /// The names that were asked for as they are, and have not come.
    pub fn missing(&self) -> impl Iterator<Item = &OsString> {
        self.literals
            .iter()
            .filter(|(_, has_come)| !**has_come && self.patterns.is_empty())
            .map(|(name, _)| name)
    }

    fn allows(&self, name: &OsStr) -> bool {
        !self.is_restricted
            || self.literals.get(name) == Some(&false)
            || self.patterns.iter().any(|pattern| pattern.matches(name))
    }
}
