//! The two calls that `quinn-udp` 0.6 cannot make for us.
//!
//! Its control buffer has 96 bytes. An arrival time, a GRO size, an address and the ECN field need
//! 112, and the ECN field is what gets cut. Its sends overwrite the socket's DSCP.
#![expect(unsafe_code, reason = "recvmmsg and control messages have no safe wrapper")]

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::{self, MaybeUninit};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::ptr;
use std::time::Duration;

use libc::{c_int, cmsghdr, in_pktinfo, in6_pktinfo, sockaddr_in, sockaddr_in6};
use quinn_udp::UdpSocketState;
use socket2::{MsgHdr, SockRef};
use tokio::net::UdpSocket;

use crate::datagram::{Route, Transmit};
use crate::net::platform::reports::{MAX_SLOTS, Received};

/// Whether `receive` fills every slot that it can, so that fewer means no more are waiting.
pub const FILLS_ALL_SLOTS: bool = true;

/// Room for every control message that is enabled, aligned for `cmsghdr`.
pub(super) type Control = [usize; 192 / size_of::<usize>()];

/// Fills some of `slots`, and says what is in each.
pub fn receive(
    socket: &UdpSocket,
    _: &UdpSocketState,
    slots: &mut [IoSliceMut<'_>],
    received: &mut Vec<Received>,
) -> io::Result<()> {
    let mut controls = [MaybeUninit::<Control>::uninit(); MAX_SLOTS];
    // SAFETY: these are C structures, for which all zeros is a valid value.
    let (mut senders, mut messages): ([sockaddr_in6; MAX_SLOTS], [libc::mmsghdr; MAX_SLOTS]) =
        unsafe { mem::zeroed() };
    let count = slots.len().min(MAX_SLOTS);
    for (((message, slot), sender), control) in
        messages.iter_mut().zip(slots).zip(&mut senders).zip(&mut controls)
    {
        let header = &mut message.msg_hdr;
        (header.msg_name, header.msg_namelen) =
            (ptr::from_mut(sender).cast(), size_of::<sockaddr_in6>() as _);
        (header.msg_iov, header.msg_iovlen) = (ptr::from_mut(slot).cast(), 1);
        (header.msg_control, header.msg_controllen) =
            (control.as_mut_ptr().cast(), size_of::<Control>() as _);
    }
    // SAFETY: the first `count` messages point at live buffers of the stated sizes, and
    // `IoSliceMut` is guaranteed to have the layout of `iovec`.
    let filled =
        unsafe { libc::recvmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), count as _, 0, ptr::null_mut()) };
    let filled = usize::try_from(filled).map_err(|_| io::Error::last_os_error())?;
    received.extend(messages[..filled].iter().zip(&senders).map(|(message, sender)| {
        let (route, len) = (Route { remote: address(sender), local: None }, message.msg_len as usize);
        let mut received = Received { route, len, stride: len, class: 0, stamp: None, drops: None };
        // SAFETY: the kernel has just filled this header and its control buffer.
        unsafe { read_control(&message.msg_hdr, &mut received) };
        received
    }));
    Ok(())
}

/// Sends as `quinn-udp` does, but with the DSCP beside the ECN field, and with no memory of failures.
pub fn send(socket: &UdpSocket, transmit: &Transmit, bytes: &[u8]) -> Option<io::Result<()>> {
    let mut control = ControlWriter { bytes: [0; size_of::<Control>()], len: 0 };
    let class = c_int::from(transmit.dscp << 2 | transmit.ecn as u8);
    if transmit.route.remote.ip().to_canonical().is_ipv4() {
        control.push(libc::IPPROTO_IP, libc::IP_TOS, class);
    } else {
        control.push(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, class);
    }
    if transmit.stride < bytes.len() {
        control.push(libc::SOL_UDP, libc::UDP_SEGMENT, transmit.stride as u16);
    }
    match transmit.route.local {
        Some(IpAddr::V4(ip)) => {
            let source = libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
            let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: source, ipi_addr: source };
            control.push(libc::IPPROTO_IP, libc::IP_PKTINFO, info);
        }
        Some(IpAddr::V6(ip)) => {
            let info = in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: libc::in6_addr { s6_addr: ip.octets() } };
            control.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
        }
        None => {}
    }
    let (to, buffers) = (transmit.route.remote.into(), [IoSlice::new(bytes)]);
    let message =
        MsgHdr::new().with_addr(&to).with_buffers(&buffers).with_control(&control.bytes[..control.len]);
    Some(SockRef::from(socket).sendmsg(&message, 0).map(drop))
}

pub(super) fn address(sender: &sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(sender.sin6_port);
    if c_int::from(sender.sin6_family) == libc::AF_INET {
        // SAFETY: the kernel wrote a `sockaddr_in`, which is smaller and no more strictly aligned.
        let sender = unsafe { *ptr::from_ref(sender).cast::<sockaddr_in>() };
        return (sender.sin_addr.s_addr.to_ne_bytes(), port).into();
    }
    SocketAddrV6::new(sender.sin6_addr.s6_addr.into(), port, 0, sender.sin6_scope_id).into()
}

/// # Safety
///
/// `header` and its control buffer must be as `recvmmsg` left them.
unsafe fn read_control(header: &libc::msghdr, received: &mut Received) {
    if header.msg_flags & libc::MSG_CTRUNC != 0 {
        return;
    }
    // SAFETY: the macros stay within the length that the kernel set. No message was cut short,
    // and each is read as the type that the kernel documents for its level and kind.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(message) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let stamp = data.cast::<libc::timespec>().read_unaligned();
                    received.stamp = Some(Duration::new(stamp.tv_sec.max(0) as u64, stamp.tv_nsec as u32));
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    received.drops = Some(data.cast::<u32>().read_unaligned())
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    received.stride = data.cast::<c_int>().read_unaligned() as usize
                }
                (libc::IPPROTO_IP, libc::IP_TOS) => received.class = data.read(),
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    received.class = data.cast::<c_int>().read_unaligned() as u8
                }
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let local = data.cast::<in_pktinfo>().read_unaligned().ipi_spec_dst.s_addr;
                    received.route.local = Some(Ipv4Addr::from(local.to_ne_bytes()).into());
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    received.route.local =
                        Some(data.cast::<in6_pktinfo>().read_unaligned().ipi6_addr.s6_addr.into());
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
}

struct ControlWriter {
    bytes: [u8; size_of::<Control>()],
    len: usize,
}

impl ControlWriter {
    /// `T` has no padding.
    fn push<T: Copy>(&mut self, level: c_int, kind: c_int, value: T) {
        let len = size_of::<cmsghdr>() + size_of::<T>();
        let message = self.bytes[self.len..][..len].as_mut_ptr();
        // SAFETY: all zeros is a valid `cmsghdr`, and the slice above has room for it and for `value`.
        unsafe {
            let mut header: cmsghdr = mem::zeroed();
            (header.cmsg_len, header.cmsg_level, header.cmsg_type) = (len as _, level, kind);
            message.cast::<cmsghdr>().write_unaligned(header);
            message.add(size_of::<cmsghdr>()).cast::<T>().write_unaligned(value);
        }
        self.len += len.next_multiple_of(size_of::<usize>());
    }
}
