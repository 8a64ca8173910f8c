//! Reads the whole body of a reply, and undoes its `Content-Encoding`.

use awc::ClientResponse;
use awc::error::PayloadError;
use awc::http::header;
use bytes::Bytes;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use futures_util::{Stream, StreamExt};
use std::io::Read;

/// After each so many decoded bytes, the size is checked and other tasks get to run.
const DECODING_STEP: u64 = 64 * 1024;
/// The most codings that `Content-Encoding` may list. A reply with more is refused.
const MAX_CODINGS: usize = 4;

/// Why a reply has no usable body.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    /// The body did not arrive whole.
    #[error("its reply was cut short or is malformed ({0})")]
    Broken(PayloadError),
    /// The body has this `Content-Encoding`, which is not supported or lists too many codings.
    #[error("its Content-Encoding is {0:?}; only gzip and deflate are supported")]
    UnknownCoding(String),
    /// The body is not valid in this coding, which its `Content-Encoding` names.
    #[error("its body is not valid {0}")]
    BadCoding(String),
}

/// Reads a body, and undoes its `Content-Encoding`.
///
/// As the body arrives, and again as it is decoded, `admit` is called with the size in bytes that
/// the body is known to reach. An error from `admit` stops the reading, which lets the caller bound
/// the memory.
pub async fn read_body<S, E>(
    response: &mut ClientResponse<S>,
    mut admit: impl FnMut(usize) -> Result<(), E>,
) -> Result<Bytes, E>
where
    S: Stream<Item = Result<Bytes, PayloadError>> + Unpin,
    E: From<BodyError>,
{
    let mut body = collect(response, &mut admit).await?;
    let lines = response.headers().get_all(header::CONTENT_ENCODING);
    let lines: Vec<_> = lines.map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    let list = lines.join(",").to_ascii_lowercase();
    for (count, coding) in list.rsplit(',').map(str::trim).enumerate() {
        if count == MAX_CODINGS {
            return Err(BodyError::UnknownCoding(list.clone()).into());
        } else if !["", "identity"].contains(&coding) {
            body = decode(coding, &body, &mut admit).await?;
        }
    }
    Ok(body)
}

/// Reads the body as it was sent.
async fn collect<S, E>(
    response: &mut ClientResponse<S>,
    admit: &mut impl FnMut(usize) -> Result<(), E>,
) -> Result<Bytes, E>
where
    S: Stream<Item = Result<Bytes, PayloadError>> + Unpin,
    E: From<BodyError>,
{
    let declared = response.headers().get(header::CONTENT_LENGTH);
    let declared = declared.and_then(|length| length.to_str().ok()?.parse().ok()).unwrap_or(0);
    // Most bodies come in one piece, and need no copy.
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while let Some(piece) = response.next().await {
        let piece = piece.map_err(BodyError::Broken)?;
        admit((first.len() + joined.len() + piece.len()).max(declared))?;
        if first.is_empty() && joined.is_empty() {
            first = piece;
        } else {
            joined.reserve(declared.saturating_sub(joined.len()));
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&piece);
        }
    }
    Ok(if joined.is_empty() { first } else { joined.into_boxed_slice().into() })
}

/// Undoes one coding.
async fn decode<E: From<BodyError>>(
    coding: &str,
    encoded: &[u8],
    admit: &mut impl FnMut(usize) -> Result<(), E>,
) -> Result<Bytes, E> {
    let mut decoder: Box<dyn Read> = match coding {
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(encoded)),
        "deflate" if has_zlib_header(encoded) => Box::new(ZlibDecoder::new(encoded)),
        // Some servers leave out the zlib wrapper that "deflate" calls for.
        "deflate" => Box::new(DeflateDecoder::new(encoded)),
        _ => return Err(BodyError::UnknownCoding(coding.into()).into()),
    };
    let mut decoded = Vec::new();
    loop {
        let step = decoder.by_ref().take(DECODING_STEP).read_to_end(&mut decoded);
        if step.map_err(|_| BodyError::BadCoding(coding.into()))? == 0 {
            return Ok(decoded.into_boxed_slice().into());
        }
        admit(decoded.len())?;
        tokio::task::yield_now().await;
    }
}

/// Whether `bytes` begin as RFC 1950 requires: the compression method is 8, and the first two bytes
/// are a multiple of 31 when read as one number.
fn has_zlib_header(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(|&[method, flags]| {
        method & 0x0f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31)
    })
}
