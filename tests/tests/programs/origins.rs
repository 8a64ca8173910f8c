//! Whatever an origin sends, a key gets its own whole value, or an error.

use crate::groups::{before, read};
use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
use ringcache_tests::{Mock, Response, eventually, in_parallel};
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

fn ok(headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let length = body.as_ref().len();
    let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n{headers}\r\n");
    [head.as_bytes(), body.as_ref()].concat()
}

fn all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

/// What a client gets for each of `replies`. The origin closes after those that say so.
fn loaded<const N: usize>(replies: [Vec<u8>; N], flags: &str) -> [Response; N] {
    let origin = Mock::raw(move |request, stream| {
        let reply = &replies[request.target.rsplit('/').next().unwrap().parse::<usize>().unwrap()];
        stream.write_all(reply)?;
        let closes = String::from_utf8_lossy(reply).contains("connection: close");
        if closes { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    });
    let cluster = before(&origin, "", flags);
    let mut client = cluster.client();
    let responses = std::array::from_fn(|n| client.get(&format!("/groups/g/{n}")));
    let stored = responses.iter().filter(|response| response.status == 200).count();
    assert_eq!(client.stat("items"), stored as u64);
    responses
}

#[test]
fn early_hints_and_surplus_replies_never_reach_another_key() {
    for (first, later) in [("HTTP/1.1 103 Early Hints\r\n\r\n", ""), ("", "surplus")] {
        let origin = Mock::raw(move |request, stream| {
            stream.write_all(first.as_bytes())?;
            // So that the two parts arrive apart.
            std::thread::sleep(Duration::from_millis(100));
            let surplus = if later.is_empty() { Vec::new() } else { ok("", later) };
            stream.write_all(&[ok("", request.target), surplus].concat())
        });
        let cluster = before(&origin, "", "");
        let mut client = cluster.client();
        for key in ["a", "b", "c", "a", "b", "c"] {
            assert_eq!(
                client.get(&format!("/groups/g/{key}")).brief(),
                (200, &*format!("/scores/{key}"))
            );
        }
    }
}

#[test]
fn gzip_and_deflate_are_decoded_within_the_limit_and_other_codings_are_named() {
    let (value, level) = (&b"630"[..], Compression::default());
    let gzip = all(GzEncoder::new(value, level));
    let coded = |coding, body: &[u8]| ok(&format!("content-encoding: {coding}\r\n"), body);
    let [good @ .., unknown, cut, huge] = loaded(
        [
            coded("gzip", &gzip),
            coded("deflate", &all(ZlibEncoder::new(value, level))),
            coded("Deflate", &all(DeflateEncoder::new(value, level))),
            coded("br", value),
            coded("gzip", &gzip[..gzip.len() - 4]),
            coded("gzip", &all(GzEncoder::new(&[0; 2 << 20][..], level))),
        ],
        "--max-value 1MiB",
    );
    assert_eq!(good.each_ref().map(Response::brief), [(200, "630"); 3]);
    unknown.assert_refused(502, "\"br\"");
    cut.assert_refused(502, "not valid gzip");
    huge.assert_refused(502, "--max-value");
}

#[test]
fn a_body_is_stored_only_when_its_framing_is_understood_and_it_is_whole() {
    let [until_close, empty, identity, old_chunked, short, unfinished] = loaded(
        [
            "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n630",
            "HTTP/1.0 200 OK\r\nconnection: keep-alive\r\ncontent-length: 0\r\n\r\n",
            "HTTP/1.1 200 OK\r\ntransfer-encoding: identity\r\nconnection: close\r\n\r\n630",
            "HTTP/1.0 200 OK\r\ntransfer-encoding: chunked\r\nconnection: close\r\n\r\n3\r\n630\r\n0\r\n\r\n",
            "HTTP/1.1 200 OK\r\ncontent-length: 9\r\nconnection: close\r\n\r\n630",
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\nconnection: close\r\n\r\n3\r\n630\r\n",
        ]
        .map(Vec::from),
        "",
    );
    assert_eq!([until_close.brief(), empty.brief()], [(200, "630"), (200, "")]);
    identity.assert_refused(502, "Transfer-Encoding");
    old_chunked.assert_refused(502, "Transfer-Encoding");
    short.assert_refused(502, "cut short");
    unfinished.assert_refused(502, "cut short");
}

#[test]
fn a_load_on_a_pooled_connection_that_is_reset_goes_to_a_new_one() {
    let origin = Mock::raw(|request, stream| match request.is_on_new_connection {
        true => stream.write_all(&ok("", "v")),
        false => socket2::SockRef::from(&*stream)
            .set_linger(Some(Duration::ZERO))
            .and(Err(io::ErrorKind::Other.into())),
    });
    let cluster = before(&origin, "", "--threads 1");
    let get = |n| cluster.client().get(&format!("/groups/g/{n}")).status;
    origin.hold(true);
    in_parallel(7, |n| match n {
        6 => {
            origin.until_asked(6);
            origin.hold(false);
        }
        _ => assert_eq!(get(n), 200),
    });
    assert_eq!([6, 7, 8, 9, 10, 11].map(get), [200; 6]);
}

#[test]
fn a_failing_origin_is_left_alone_while_a_stale_value_is_served() {
    for (setting, header) in
        [("stale_while_revalidate", ""), ("stale_if_error", "retry-after: 600\r\n")]
    {
        let origin = Mock::raw(move |request, stream| match request.number {
            0 => stream.write_all(&ok("", "v")),
            _ => write!(stream, "HTTP/1.1 500 -\r\ncontent-length: 0\r\n{header}\r\n"),
        });
        let cluster = before(&origin, &format!("ttl = '50ms'\n{setting} = '1h'"), "");
        let started = Instant::now();
        eventually("it is stale", || read(&mut cluster.client()) == "200 v stale");
        in_parallel(24, |_| {
            let mut client = cluster.client();
            (0..200).for_each(|_| assert_eq!(read(&mut client), "200 v stale"));
        });
        let most = if header.is_empty() {
            2 + 2 * started.elapsed().as_secs_f64().ceil() as usize
        } else {
            2
        };
        assert!((2..=most).contains(&origin.targets().len()), "{:?}", origin.targets());
        assert_eq!(cluster.client().delete("/groups/g/k").status, 200);
        cluster.client().get("/groups/g/k").assert_refused(502, "500");
    }
}

#[test]
fn the_origins_cache_control_counts_only_when_it_is_asked_for() {
    let origin = Mock::raw(|request, stream| {
        let directives =
            request.target.rsplit('/').next().unwrap().replace("%3D", "=").replace("%2C", ",");
        stream.write_all(&ok(&format!("cache-control: {directives}\r\n"), "v"))
    });
    let cases = [
        ("max-age=7200", Some(2)),
        ("max-age=7200,s-maxage=10800", Some(3)),
        ("public", Some(1)),
        ("no-store", None),
        ("no-cache", None),
        ("private,max-age=7200", None),
    ];
    for is_on in [true, false] {
        let cluster = before(&origin, &format!("ttl = '1h'\norigin_cache_control = {is_on}"), "");
        for (directives, hours) in cases {
            let [_, second] =
                [(); 2].map(|()| cluster.client().get(&format!("/groups/g/{directives}")));
            let left = second.header("x-cache-ttl").parse::<u32>().ok();
            let hours = if is_on { hours } else { Some(1) };
            assert_eq!(
                (second.brief(), second.header("x-cache"), left.map(|left| left.div_ceil(3600))),
                ((200, "v"), if hours.is_some() { "hit" } else { "miss" }, hours),
                "{directives}"
            );
        }
    }
}

#[test]
fn an_expired_value_goes_when_its_successor_may_not_be_stored() {
    let origin = Mock::raw(|request, stream| match request.number {
        0 => stream.write_all(&ok("", "old")),
        _ => stream.write_all(&ok("cache-control: no-store\r\n", "new")),
    });
    let settings = "ttl = '50ms'\nstale_while_revalidate = '1h'\norigin_cache_control = true";
    let cluster = before(&origin, settings, "");
    eventually("the old value is gone", || read(&mut cluster.client()) == "200 new miss");
}

#[test]
fn the_counts_of_loads_start_at_zero() {
    let cluster = before(&Mock::new(|_| (200, "")), "", "");
    let line = "ringcache_origin_loads_total{group=\"g\",result=\"error\"} 0\n";
    assert!(cluster.client().get("/metrics").text().contains(line));
}
