//! Certificates and keys.

use super::Fatal;
use super::flags::ServerFlags;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::Path;
use std::sync::Arc;

/// A certificate chain and its private key.
pub type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

/// The cryptography that all TLS here uses.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Reads the PEM certificates in the file that `flag` names.
pub fn certificates(flag: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Fatal> {
    let bad = |cause: String| Fatal::Usage(format!("{flag} {}: {cause}", path.display()));
    let all: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| bad(error.to_string()))?;
    if all.is_empty() { Err(bad("no PEM certificate in the file".into())) } else { Ok(all) }
}

/// Reads the files of the flags `<prefix>-cert` and `<prefix>-key`, which go together.
pub fn identity(
    prefix: &str,
    cert: Option<&Path>,
    key: Option<&Path>,
) -> Result<Option<Identity>, Fatal> {
    match (cert, key) {
        (None, None) => Ok(None),
        (Some(cert), Some(path)) => {
            let key = PrivateKeyDer::from_pem_file(path).map_err(|error| {
                Fatal::Usage(format!("{prefix}-key {}: no PEM key: {error}", path.display()))
            })?;
            Ok(Some((certificates(&format!("{prefix}-cert"), cert)?, key)))
        }
        _ => Err(Fatal::Usage(format!("{prefix}-cert and {prefix}-key go together"))),
    }
}

pub(super) fn server_config(flags: &ServerFlags) -> Result<Option<Arc<ServerConfig>>, Fatal> {
    let identity = identity("--tls", flags.tls_cert.as_deref(), flags.tls_key.as_deref())?;
    let Some((chain, key)) = identity else { return Ok(None) };
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| Fatal::Usage(format!("--tls-key does not suit --tls-cert: {error}")))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Some(Arc::new(config)))
}
