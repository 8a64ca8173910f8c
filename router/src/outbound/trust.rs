//! Which servers' certificates to accept, and the TLS handshake with them.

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

/// Trusts the certificates in `ca`, which `flag` names, or else the system's.
pub fn client_config(
    flag: &str,
    ca: Option<&Path>,
    identity: Option<Identity>,
) -> Result<ClientConfig, Fatal> {
    static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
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
        None => builder.with_root_certificates(SYSTEM.clone()),
        Some(path) => {
            let verifier = Listed::new(tls::certificates(flag, path)?).map_err(bad)?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
    };
    match identity {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(bad),
        None => Ok(builder.with_no_client_auth()),
    }
}

/// The usual checks, with one addition: a server may show one of the listed certificates itself,
/// even if that is marked as an authority's. `openssl req -x509` marks them so.
#[derive(Debug)]
struct Listed {
    certificates: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

impl Listed {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Result<Self, rustls::Error> {
        let mut roots = RootCertStore::empty();
        certificates.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), tls::provider())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(Self { certificates, usual })
    }
}

/// webpki checks the dates first, so a certificate that fails in this way is within them.
fn is_marked_as_authority(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(cause)) = error else {
        return false;
    };
    matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for Listed {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.usual.verify_server_cert(shown, intermediates, name, ocsp, now) {
            Err(error) if is_marked_as_authority(&error) && self.certificates.contains(shown) => {
                verify_server_name(&ParsedCertificate::try_from(shown)?, name)?;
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
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// Shakes hands with the settings that were read last.
pub struct Tls(pub Secret<ClientConfig>);

impl Handshake for Tls {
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
