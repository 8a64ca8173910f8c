//! Reads TLS certificates and private keys, and says what to do about a bad one.

use super::flags::ServerFlags;
use super::process::Fatal;
use super::secrets::{Secret, Secrets};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use std::path::Path;
use std::sync::Arc;

/// A certificate chain and its private key.
pub type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

/// Returns the cryptography provider for all TLS connections, both accepted and opened.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Reads a PEM file, without the byte-order mark that editors on Windows add.
fn read_pem(flag: &str, path: &Path) -> Result<Vec<u8>, Fatal> {
    let bytes = std::fs::read(path).map_err(|error| bad_file(flag, path, error))?;
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = bytes[..] {
        return Err(bad_file(flag, path, "it is UTF-16: save it as ASCII or UTF-8"));
    }
    // The mark is removed everywhere, since the file may be several files joined together.
    Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', "").into_bytes())
}

fn bad_file(flag: &str, path: &Path, cause: impl std::fmt::Display) -> Fatal {
    Fatal::Usage(format!("{flag} {}: {cause}", path.display()))
}

/// Reads the PEM certificates at `path`, of which there must be at least one. `flag` is the flag
/// that named the file, for error messages.
pub fn certificates(flag: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Fatal> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&read_pem(flag, path)?)
        .collect::<Result<_, _>>()
        .map_err(|error| bad_file(flag, path, error))?;
    if chain.is_empty() {
        let cause = "no PEM certificate in the file; `openssl x509 -inform der` converts a DER one";
        return Err(bad_file(flag, path, cause));
    }
    Ok(chain)
}

fn private_key(flag: &str, path: &Path) -> Result<PrivateKeyDer<'static>, Fatal> {
    let pem = read_pem(flag, path)?;
    if String::from_utf8_lossy(&pem).contains("ENCRYPTED") {
        let cause = "the key is encrypted: decrypt it with `openssl pkey -in KEY -out PLAIN`";
        return Err(bad_file(flag, path, cause));
    }
    let key = PrivateKeyDer::from_pem_slice(&pem)
        .map_err(|error| bad_file(flag, path, format!("no PEM key: {error}")))?;
    if provider().key_provider.load_private_key(key.clone_key()).is_err() {
        let cause = "this kind of key is not supported (P-521 is not): \
            use ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits";
        return Err(bad_file(flag, path, cause));
    }
    Ok(key)
}

/// Reads the files that the flags `<prefix>-cert` and `<prefix>-key` name. Returns `None` if
/// neither flag is given. It is an error to give only one.
pub fn identity(
    prefix: &str,
    cert: Option<&Path>,
    key: Option<&Path>,
) -> Result<Option<Identity>, Fatal> {
    let (cert, key) = match (cert, key) {
        (None, None) => return Ok(None),
        (Some(cert), Some(key)) => (cert, key),
        _ => return Err(Fatal::Usage(format!("{prefix}-cert and {prefix}-key go together"))),
    };
    let (cert_flag, key_flag) = (format!("{prefix}-cert"), format!("{prefix}-key"));
    let key = private_key(&key_flag, key)?;
    let chain = certificates(&cert_flag, cert)?;
    if let Err(error) = ParsedCertificate::try_from(&chain[0]) {
        return Err(bad_file(&cert_flag, cert, explain(&error)));
    }
    Ok(Some((chain, key)))
}

/// Returns the text of a TLS error. Advice is added to the common errors, for which rustls gives
/// little more than a name.
pub fn explain(error: &rustls::Error) -> String {
    const ADVICE: [(&str, &str); 6] = [
        ("UnsupportedCertVersion", "it is X.509 version 1: issue it again with a subjectAltName"),
        ("NotValidForName", "its subjectAltName must have the name or IP address that is dialled"),
        ("CaUsedAsEndEntity", "it is self-signed: give that very certificate as the one to trust"),
        ("UnknownIssuer", "its issuer is not trusted: see the flags that end in -ca"),
        ("UnsupportedSignatureAlgorithm", "sign it with ECDSA P-256 or P-384, Ed25519 or RSA"),
        ("InvalidContentType", "the other side may not speak TLS"),
    ];
    // The errors are recognised by their `Debug` text. Several of them come from another crate, and
    // rustls has no variant for those.
    let debug_text = format!("{error:?}");
    match ADVICE.iter().find(|(error_name, _)| debug_text.contains(error_name)) {
        Some((_, advice)) => format!("{error}; {advice}"),
        None => error.to_string(),
    }
}

/// Loads the server's TLS configuration from `--tls-cert` and `--tls-key`, as a secret that SIGHUP
/// reloads. Its value is `None` if those flags are not given.
pub(super) fn server_config(
    secrets: &Secrets,
    flags: &ServerFlags,
) -> Result<Secret<Option<Arc<ServerConfig>>>, Fatal> {
    let (cert, key) = (flags.tls_cert.clone(), flags.tls_key.clone());
    secrets.load(move || {
        let identity = identity("--tls", cert.as_deref(), key.as_deref())?;
        let Some((chain, key)) = identity else { return Ok(None) };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                Fatal::Usage(format!("--tls-key does not suit --tls-cert: {error}"))
            })?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Some(Arc::new(config)))
    })
}
