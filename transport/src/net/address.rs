//! The addresses that the system will use, and the ones that applications are shown.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::platform;

/// Gives an IPv4-mapped address as IPv4.
pub(super) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// The address to send to from a socket bound to `local`, and that replies will appear to come from.
pub(super) fn as_seen_from(local: SocketAddr, remote: SocketAddr) -> io::Result<SocketAddr> {
    let mut remote = canonical(remote);
    if remote.ip().is_unspecified() {
        remote.set_ip(if remote.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let invalid = |text: String| Err(io::Error::new(io::ErrorKind::InvalidInput, text));
    match remote {
        _ if remote.port() == 0 => invalid(format!("{remote} lacks a port: nothing can listen on port 0")),
        SocketAddr::V6(_) if local.is_ipv4() => {
            invalid(format!("{} is an IPv6 address, and the local one, {}, is IPv4", remote.ip(), local.ip()))
        }
        SocketAddr::V4(v4) if local.is_ipv6() => Ok((v4.ip().to_ipv6_mapped(), v4.port()).into()),
        _ => Ok(remote),
    }
}

/// The address that packets to `remote` leave from. Connecting a socket finds it, and sends nothing.
pub(super) fn source_for(local: SocketAddr, remote: SocketAddr, device: Option<&str>) -> Option<IpAddr> {
    if !local.ip().is_unspecified() {
        return Some(local.ip());
    }
    let remote = canonical(remote);
    let probe = Socket::new(Domain::for_address(remote), Type::DGRAM, None).ok()?;
    if let Some(name) = device {
        platform::bind_device((&probe).into(), name).ok()?;
    }
    probe.connect(&remote.into()).ok()?;
    Some(probe.local_addr().ok()?.as_socket()?.ip())
}
