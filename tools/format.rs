//! Sizes and rates as iperf3 prints them.

use std::str::FromStr;

use vx_transport::units::Rate;

const PREFIXES: [&str; 5] = ["", "K", "M", "G", "T"];

/// The unit in which rates are shown: the value of `-f`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Format {
    in_bytes: bool,
    /// An index into [`PREFIXES`]; `None` picks one for each figure.
    prefix: Option<usize>,
}

/// As in `1.25 MBytes`, in powers of 1024.
pub fn format_bytes(bytes: u64) -> String {
    match bytes {
        0..1000 => format!("{bytes} Bytes"),
        _ => format!("{}Bytes", scaled(bytes as f64, 1024.0, None)),
    }
}

/// As in `94.1 Mbits/sec`, in powers of 1000.
pub fn format_rate(rate: Rate) -> String {
    Format::default().rate(rate)
}

impl Format {
    pub fn rate(self, rate: Rate) -> String {
        if self.in_bytes {
            format!("{}Bytes/sec", scaled(rate.bytes_per_second(), 1024.0, self.prefix))
        } else {
            format!("{}bits/sec", scaled(rate.bits_per_second(), 1000.0, self.prefix))
        }
    }
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(letter: &str) -> Result<Self, Self::Err> {
        let prefix = match PREFIXES.iter().position(|prefix| prefix.eq_ignore_ascii_case(letter)) {
            Some(index @ 1..) => Some(index),
            _ if letter.eq_ignore_ascii_case("a") => None,
            _ => return Err("use k, m, g or t for bits, K, M, G or T for bytes, or a or A to adapt"),
        };
        Ok(Self { in_bytes: letter.chars().all(char::is_uppercase), prefix })
    }
}

/// Three significant digits, a space and a prefix.
fn scaled(value: f64, kilo: f64, prefix: Option<usize>) -> String {
    let in_units = |prefix: usize| value / kilo.powi(prefix as i32);
    let largest = PREFIXES.len() - 1;
    let prefix = prefix.or_else(|| (0..largest).find(|&prefix| in_units(prefix) < 999.5)).unwrap_or(largest);
    let decimals = match in_units(prefix) {
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{:.decimals$} {}", in_units(prefix), PREFIXES[prefix])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(format_bytes(0), "0 Bytes");
        assert_eq!(format_bytes(1 << 20), "1.00 MBytes");
        assert_eq!(format_bytes(u64::MAX), "16777216 TBytes");
        assert_eq!(format_rate(Rate::from_bits_per_second(94.14e6)), "94.1 Mbits/sec");
        assert_eq!(format_rate(Rate::from_bits_per_second(999.7e6)), "1.00 Gbits/sec");
    }

    #[test]
    fn a_letter_fixes_the_unit() {
        let shown =
            |letter: &str| letter.parse().map(|f: Format| f.rate(Rate::from_bytes_per_second(1048576.0)));
        assert_eq!(shown("k").unwrap(), "8389 Kbits/sec");
        assert_eq!(shown("K").unwrap(), "1024 KBytes/sec");
        assert_eq!(shown("A").unwrap(), "1.00 MBytes/sec");
        assert!(shown("").is_err() && shown("x").is_err() && shown("mm").is_err());
    }
}
