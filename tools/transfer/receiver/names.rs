//! The names that have been listed in one folder: to notice two that are one on this disk, and to
//! tell what `--delete` may remove.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::io;

use cap_std::fs::Dir;
use unicode_normalization::UnicodeNormalization;

use super::partial::scratch_name;

pub struct Names {
    hasher: RandomState,
    /// Hashes of the names. Two that collide only spare a file from deletion.
    exact: Option<HashSet<u64>>,
    /// The names by the hash of their loosest spelling, on a disk that may not tell them apart.
    loose: Option<HashMap<u64, Vec<Box<OsStr>>>>,
}

impl Names {
    pub fn new(dir: Option<&Dir>, will_delete: bool) -> Self {
        let loose = dir.is_some_and(|dir| !keeps_names_apart(dir)).then(HashMap::new);
        Self { hasher: RandomState::new(), exact: will_delete.then(HashSet::new), loose }
    }

    pub fn add(&mut self, name: &OsStr) {
        if let Some(exact) = &mut self.exact {
            exact.insert(self.hasher.hash_one(name));
        }
        if let Some(loose) = &mut self.loose {
            loose
                .entry(self.hasher.hash_one(loosest(name)))
                .or_insert_with(|| Vec::with_capacity(1))
                .push(name.into());
        }
    }

    /// The listed names that some disk would take for `name`.
    pub fn alike(&self, name: &OsStr) -> impl Iterator<Item = &OsStr> {
        let alike = self.loose.as_ref().and_then(|loose| loose.get(&self.hasher.hash_one(loosest(name))));
        alike.into_iter().flatten().map(|other| &**other).filter(move |other| *other != name)
    }

    /// What `dir` holds that has not been listed, under this or another spelling.
    pub fn extraneous(&self, dir: &Dir, may_probe: bool) -> io::Result<Vec<OsString>> {
        let Some(exact) = &self.exact else { return Ok(Vec::new()) };
        let is_listed = |name: &OsStr| {
            exact.contains(&self.hasher.hash_one(name))
                || self.alike(name).any(|other| !may_probe || are_one(dir, name, other).unwrap_or(true))
        };
        let names = dir.entries()?.map(|entry| Ok(entry?.file_name()));
        names.filter(|name| !name.as_ref().is_ok_and(|name: &OsString| is_listed(name))).collect()
    }
}

/// Asks the disk, in a scratch folder: its rules are its own.
pub fn are_one(dir: &Dir, first: &OsStr, second: &OsStr) -> io::Result<bool> {
    let name = scratch_name();
    dir.create_dir(&name)?;
    let found = dir.open_dir(&name).and_then(|scratch| {
        scratch.create(first)?;
        let found = scratch.symlink_metadata(second).is_ok();
        scratch.remove_file(first).map(|()| found)
    });
    dir.remove_dir(&name).and(found)
}

/// Without case, Unicode's alternative forms, or the trailing dots and spaces that Windows drops.
fn loosest(name: &OsStr) -> String {
    let name = name.to_string_lossy();
    let letters = name.trim_end_matches(['.', ' ']).nfd().flat_map(char::to_lowercase);
    letters.flat_map(char::to_uppercase).nfd().collect()
}

/// Whether names in `dir` are known to be compared as bytes.
#[cfg(target_os = "linux")]
fn keeps_names_apart(dir: &Dir) -> bool {
    /// ext4, XFS, Btrfs, F2FS, overlayfs and tmpfs.
    const EXACT: [u32; 6] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x794c_7630, 0x0102_1994];
    /// `FS_CASEFOLD_FL`, which some of them allow on a folder.
    const CASEFOLD: u32 = 0x4000_0000;
    rustix::fs::fstatfs(dir).is_ok_and(|found| EXACT.contains(&(found.f_type as u32)))
        && !rustix::fs::ioctl_getflags(dir).is_ok_and(|flags| flags.bits() & CASEFOLD != 0)
}

#[cfg(not(target_os = "linux"))]
fn keeps_names_apart(_: &Dir) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_that_some_disk_merges_are_alike() {
        for (first, second, are_alike) in [
            ("Makefile", "makefile", true),
            ("É", "e\u{301}", true),
            ("straße", "STRASSE", true),
            ("ς", "σ", true),
            ("a. ", "a", true),
            ("é", "e", false),
            ("a", "a", false),
        ] {
            let mut names = Names { hasher: RandomState::new(), exact: None, loose: Some(HashMap::new()) };
            names.add(first.as_ref());
            assert_eq!(names.alike(second.as_ref()).count() == 1, are_alike, "{first} {second}");
        }
    }
}
