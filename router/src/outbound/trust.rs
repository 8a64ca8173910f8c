//! Decides which server certificates to accept, and performs the TLS handshake.

use actix_web::rt::net::TcpStream;
use futures_util::future::LocalBoxFuture;
use ringcache_common::client::{Handshake, Transport};
use ringcache_common::program::Fatal;
use ringcache_common::program::secrets::Secret;
use ringcache_common::program::tls::{self, Identity};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore};
use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};

/// Builds TLS settings that trust the certificates in the file `ca`, or the system's if `ca` is
/// `None`, and that present `identity` as the client certificate. `flag` is the name of the flag
/// that gave `ca`, for error messages.
pub fn client_config(
    flag: &str,
    ca: Option<&Path>,
    identity: Option<Identity>,
) -> Result<ClientConfig, Fatal> {
    static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    let bad = |error: rustls::Error| {
        Fatal::Usage(format!("cannot set up TLS with {flag}: {}", tls::explain(&error)))
    };
    let builder = ClientConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()
        .map_err(bad)?;
    let builder = match ca {
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
        Some(path) => {
            let verifier = CaFileVerifier::new(tls::certificates(flag, path)?).map_err(bad)?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
    };
    match identity {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(bad),
        None => Ok(builder.with_no_client_auth()),
    }
}

/// Verifies a server against the certificates in a CA file.
///
/// It makes the standard checks, with one exception: a server may present one of the file's
/// certificates as its own, even if that certificate is marked as a CA. `openssl req -x509` marks
/// self-signed certificates that way, and the standard verifier would refuse them.
#[derive(Debug)]
struct CaFileVerifier {
    certificates: Vec<CertificateDer<'static>>,
    standard: Arc<WebPkiServerVerifier>,
}

impl CaFileVerifier {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Result<Self, rustls::Error> {
        let mut roots = RootCertStore::empty();
        certificates.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
        let standard = WebPkiServerVerifier::builder_with_provider(roots.into(), tls::provider())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(Self { certificates, standard })
    }
}

/// Returns whether a certificate was refused because it is marked as a CA. webpki checks the
/// validity dates before that mark, so such a certificate is known not to have expired.
fn is_marked_as_authority(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(cause)) = error else {
        return false;
    };
    matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for CaFileVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.standard.verify_server_cert(presented, intermediates, name, ocsp, now) {
            Err(error)
                if is_marked_as_authority(&error) && self.certificates.contains(presented) =>
            {
                verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.standard.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.standard.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

/// Starts TLS on a new connection. Each handshake uses the latest settings, so certificates that
/// were read on SIGHUP apply to all later connections.
pub struct TlsHandshake(pub Secret<ClientConfig>);

impl Handshake for TlsHandshake {
    fn secure(
        &self,
        host: &str,
        tcp: TcpStream,
    ) -> LocalBoxFuture<'_, io::Result<Box<dyn Transport>>> {
        let name = ServerName::try_from(host.to_owned());
        Box::pin(async move {
            let connector = tokio_rustls::TlsConnector::from(self.0.get());
            match connector.connect(name.map_err(io::Error::other)?, tcp).await {
                Ok(stream) => Ok(Box::new(stream) as Box<dyn Transport>),
                Err(error) => {
                    let known = error.get_ref().and_then(|inner| inner.downcast_ref());
                    let cause = known.map_or_else(|| error.to_string(), tls::explain);
                    Err(io::Error::other(format!("the TLS handshake failed: {cause}")))
                }
            }
        })
    }
}
