//! Host names on the command line.

use std::net::Ipv6Addr;

use anyhow::ensure;

/// A name or an address, without the brackets that an IPv6 address may come in.
pub fn parse_host(text: &str) -> anyhow::Result<String> {
    let host = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let without_zone = host.split_once('%').map_or(host, |(address, _)| address);
    let is_name =
        !host.is_empty() && !host.contains(|c: char| ":[]/@".contains(c) || c <= ' ' || c.is_control());
    ensure!(
        is_name || without_zone.parse::<Ipv6Addr>().is_ok(),
        "use a name or an address, such as example.net, 192.0.2.1 or fe80::1%eth0; a port goes in -p"
    );
    Ok(host.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_come_with_or_without_brackets() {
        for (text, host) in
            [("a.net", "a.net"), ("::1", "::1"), ("[::1]", "::1"), ("[fe80::1%lo]", "fe80::1%lo")]
        {
            assert_eq!(parse_host(text).unwrap(), host);
        }
        for text in ["", "[]", "a.net:5301", "[::1]:5301", "[::1", "me@a.net", "a b"] {
            assert!(parse_host(text).is_err(), "{text}");
        }
    }
}
