//! The time of day, for logs and reports.

use std::fmt;

use anyhow::Context;
use jiff::ZonedDateTime;
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};

/// Shown in UTC and whole seconds, as in RFC 3339.
#[derive(Clone, Copy, Debug)]
pub struct Timestamp(jiff::Timestamp);

/// A format of `strftime`: the value of `--timestamps`.
#[derive(Clone, Debug)]
pub struct TimeFormat(String);

impl Timestamp {
    pub fn now() -> Self {
        Self(jiff::Timestamp::now())
    }

    pub fn unix_seconds(self) -> i64 {
        self.0.as_second()
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}", self.0)
    }
}

impl TimeFormat {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let format = Self(text.into());
        format.apply(&ZonedDateTime::now()).ok().context("use a format of strftime, such as '%H:%M:%S '")?;
        Ok(format)
    }

    /// The local time.
    pub fn now(&self) -> String {
        self.apply(&ZonedDateTime::now()).unwrap_or_default()
    }

    fn apply(&self, time: &ZonedDateTime) -> Result<String, jiff::Error> {
        BrokenDownTime::from(time).to_string_with_config(&Config::new().custom(PosixCustom::new()), &self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_shown_as_rfc_3339_or_as_strftime_does() {
        let time: jiff::Timestamp = "2000-02-29T23:59:59.9Z".parse().unwrap();
        assert_eq!(Timestamp(time).to_string(), "2000-02-29T23:59:59Z");
        let local = time.to_zoned_datetime(jiff::tz::TimeZone::UTC);
        assert_eq!(TimeFormat::parse("%c ").unwrap().apply(&local).unwrap(), "Tue Feb 29 23:59:59 2000 ");
        assert!(TimeFormat::parse("%").is_err());
    }
}
