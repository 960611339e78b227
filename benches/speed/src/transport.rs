//! Connects two ends by vx, quinn, TLS over TCP or plain TCP, each tuned for speed.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use socket2::SockRef;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, RootCertStore};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use vx_transport::{Config, Connection, Key, Listener};

use crate::DATAGRAM;
use crate::end::End;
use crate::stream::{Stream, TCP_CHUNK};

/// What fills a 1500-byte IPv4 packet, options included.
const TCP_SEGMENT: u32 = 1460;
/// What vx asks of the system by default.
const SOCKET_BUFFER: usize = 8 << 20;
/// Far more than loopback needs, so that flow control never holds quinn back.
const QUIC_WINDOW: u32 = 64 << 20;

#[derive(Clone)]
pub enum Transport {
    Vx(Box<Config>),
    Quinn(Box<(quinn::ClientConfig, quinn::ServerConfig)>),
    Tls(TlsConnector, TlsAcceptor),
    /// Not encrypted.
    Tcp,
}

enum Acceptor {
    Vx(Listener),
    Quinn(quinn::Endpoint),
    Tls(TcpListener, TlsAcceptor),
    Tcp(TcpListener),
}

impl Transport {
    /// The defaults, with a key.
    pub fn vx_config() -> Config {
        Config::new(Key::generate()).max_packet_size(DATAGRAM)
    }

    pub fn vx() -> Self {
        Self::Vx(Self::vx_config().into())
    }

    /// Tuned for bulk: full packets from the start, large windows, and few acknowledgments.
    pub fn quinn() -> anyhow::Result<Self> {
        let mut acks = quinn::AckFrequencyConfig::default();
        acks.ack_eliciting_threshold(32u32.into());
        let mut tuning = quinn::TransportConfig::default();
        tuning.initial_mtu(DATAGRAM as u16).mtu_discovery_config(None).ack_frequency_config(Some(acks));
        tuning.stream_receive_window(QUIC_WINDOW.into()).send_window(QUIC_WINDOW.into());
        let tuning = Arc::new(tuning);

        let (roots, certificate, key) = self_signed()?;
        let mut client = quinn::ClientConfig::with_root_certificates(roots.into())?;
        let mut server = quinn::ServerConfig::with_single_cert(vec![certificate], key)?;
        client.transport_config(tuning.clone());
        server.transport_config(tuning);
        Ok(Self::Quinn(Box::new((client, server))))
    }

    /// TLS 1.3 with AES-128-GCM, its fastest cipher.
    pub fn tls() -> anyhow::Result<Self> {
        let cipher_suites = vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256];
        let provider = Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() });
        let (roots, certificate, key) = self_signed()?;
        let client = rustls::ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let server = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![certificate], key)?;
        Ok(Self::Tls(Arc::new(client).into(), Arc::new(server).into()))
    }

    /// Makes `count` connections from the first end to the second, which listens on `ip`.
    pub fn join(&self, ends: &[End; 2], ip: IpAddr, count: usize) -> anyhow::Result<[Vec<Stream>; 2]> {
        let (address, acceptor) = ends[1].start(self.clone().listen((ip, 0).into()))()?;
        // QUIC announces a stream only with its first byte, so every client sends one.
        let servers = ends[1].start(async move {
            let mut streams = Vec::new();
            while streams.len() < count {
                streams.push_mut(acceptor.accept().await?).read().await?;
            }
            anyhow::Ok(streams)
        });
        let transport = self.clone();
        let clients = ends[0].start(async move {
            let mut streams = Vec::new();
            while streams.len() < count {
                streams.push_mut(transport.connect(address).await?).write(Bytes::from_static(&[0])).await?;
            }
            anyhow::Ok(streams)
        });
        Ok([clients()?, servers()?])
    }

    async fn listen(self, address: SocketAddr) -> io::Result<(SocketAddr, Acceptor)> {
        Ok(match self {
            Self::Vx(config) => {
                let listener = Listener::bind(address, *config).await?;
                (listener.local_addr()?, Acceptor::Vx(listener))
            }
            Self::Quinn(configs) => {
                let endpoint = quic_endpoint(address, Some(configs.1))?;
                (endpoint.local_addr()?, Acceptor::Quinn(endpoint))
            }
            Self::Tls(_, tls) => {
                let listener = TcpListener::bind(address).await?;
                (listener.local_addr()?, Acceptor::Tls(listener, tls))
            }
            Self::Tcp => {
                let listener = TcpListener::bind(address).await?;
                (listener.local_addr()?, Acceptor::Tcp(listener))
            }
        })
    }

    async fn connect(&self, address: SocketAddr) -> anyhow::Result<Stream> {
        Ok(match self {
            Self::Vx(config) => Stream::Vx(Connection::connect(address, Config::clone(config)).await?),
            Self::Quinn(configs) => {
                let endpoint = quic_endpoint((address.ip(), 0).into(), None)?;
                let connection = endpoint.connect_with(configs.0.clone(), address, "localhost")?.await?;
                let (writer, reader) = connection.open_bi().await?;
                Stream::Quinn(writer, reader)
            }
            Self::Tls(tls, _) => {
                let tcp = BufReader::with_capacity(TCP_CHUNK, connect_tcp(address).await?);
                let mut stream = tls.connect("localhost".try_into()?, tcp).await?;
                stream.get_mut().1.set_buffer_limit(Some(TCP_CHUNK));
                Stream::Tls(Box::new(stream.into()))
            }
            Self::Tcp => Stream::Tcp(connect_tcp(address).await?, vec![0; TCP_CHUNK]),
        })
    }
}

impl Acceptor {
    async fn accept(&self) -> anyhow::Result<Stream> {
        Ok(match self {
            Self::Vx(listener) => Stream::Vx(listener.accept().await?.0),
            Self::Quinn(endpoint) => {
                let connection = endpoint.accept().await.context("the endpoint closed")?.await?;
                let (writer, reader) = connection.accept_bi().await?;
                Stream::Quinn(writer, reader)
            }
            Self::Tls(listener, tls) => {
                let tcp = BufReader::with_capacity(TCP_CHUNK, accept_tcp(listener).await?);
                Stream::Tls(Box::new(tls.accept(tcp).await?.into()))
            }
            Self::Tcp(listener) => Stream::Tcp(accept_tcp(listener).await?, vec![0; TCP_CHUNK]),
        })
    }
}

fn self_signed() -> anyhow::Result<(RootCertStore, CertificateDer<'static>, PrivateKeyDer<'static>)> {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
    let (certificate, mut roots) = (identity.cert.der().clone(), RootCertStore::empty());
    roots.add(certificate.clone())?;
    Ok((roots, certificate, PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into())))
}

/// With CUBIC, since the system's default may be a controller that paces, which is slower here.
async fn connect_tcp(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = TcpSocket::new_v4()?;
    SockRef::from(&socket).set_tcp_mss(TCP_SEGMENT)?;
    SockRef::from(&socket).set_tcp_congestion(b"cubic")?;
    socket.set_nodelay(true)?;
    socket.connect(address).await
}

async fn accept_tcp(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept().await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn quic_endpoint(address: SocketAddr, server: Option<quinn::ServerConfig>) -> io::Result<quinn::Endpoint> {
    let socket = std::net::UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
    SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER)?;
    quinn::Endpoint::new(Default::default(), server, socket, Arc::new(quinn::TokioRuntime))
}
