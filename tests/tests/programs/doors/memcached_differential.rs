//! Seeded random commands in each dialect get the same replies from ringcache as from memcached.

use super::cluster;
use fastrand::Rng;
use ringcache_tests::{Memcached, Packet, Program, free_address};
use std::process::Command;

/// `N` is only ever a counter of six digits, since memcached pads one that gets shorter. Its TTL is
/// compared only as it is set: memcached loses that of `ma` if another thread holds the entry.
const KEYS: [&str; 4] = ["a", "b", "c", "N"];
/// An expiry in January 1970.
const PAST: u32 = 2_592_001;

/// A word with `|` in it is one of those choices, and `~` is no word. `K` is the key, `#` its CAS
/// number, and `=` the length of a value that then follows.
const TEXT: &str = "\
    get K a|b|N|~ c|~; gets K b|~; gat|gats 0|1000|-1|x K N|~; set|add|replace K 0|7|4294967295 0|0|1000|-1|2592001|4294967295 = noreply|~|~; \
    append|prepend K 3 -1|0 = noreply|~; cas K 5 0|1000|-1 = #|#|1 noreply|~|~; delete K 0|~|~ noreply|~|~; delete K 5; \
    incr K 1|30|x|-1 noreply|~|~; set N 9 0 6·500000; incr|decr N 3|10; touch K 0|1000|-1|x noreply|~|~; verbosity 0 noreply|~; \
    get|gat|delete|incr|nosuch|set; mg K v f t";
const META: &str = "\
    mg K v|~ f|~ c|~ s|~ k|~ q|~ Oxy|~ t|~; mg K T1000|T0|N2000 v|~ t|~ k|~ q|~; mg K T-1 v|~; mg K N2000 T1000 t v|~; \
    mg YQ== b v|~; ms AAE= = b k; mg|md AAE= b k; mg K v v|Tx|Pa|La; ms K = F9|~ T1000|T-1|~|~ MS|ME|MR|MA|MP|MX|~ C#|C1|~|~ k|~ q|~ O1|~; ms K = c ME|MR|~; \
    md K C#|C1|~|~ q|~ k|~ O2|~; ma K D5|~ N1000|~ J7|~ v|~ q|~ C#|C1|~|~ t|~ c|~ k|~; \
    ma N MD|M-|MI|M+ N0 J500000 v T2000|T1000 t; ma N N0 J500000 v; gets K; mg|ms|md|ma";

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn value(random: &mut Rng) -> &'static str {
    pick(random, &["7", "42", "", "text", "two\r\nlines"])
}

/// `cas` has the number of each key, as the pipeline began.
fn line(random: &mut Rng, templates: &str, cas: &[u64]) -> String {
    let (key, value, template) =
        (random.usize(..3), value(random), pick(random, &Vec::from_iter(templates.split("; "))));
    let word = |choices: &str| match pick(random, &Vec::from_iter(choices.split('|'))) {
        "~" => None,
        "K" => Some(KEYS[key].to_owned()),
        "=" => Some(value.len().to_string()),
        word => Some(word.replace('#', &cas[key].to_string())),
    };
    let line = Vec::from_iter(template.split(' ').filter_map(word)).join(" ");
    if template.contains(" = ") { format!("{line}·{value}·") } else { line + "·" }
}

/// Hides CAS numbers, and the seconds that have passed.
fn masked(reply: &str) -> Vec<String> {
    let mask = |line: &str| {
        let word = |(at, word): (usize, &str)| match (
            word.get(..1),
            word.get(1..).and_then(|rest| rest.parse::<u64>().ok()),
        ) {
            _ if line.starts_with("VALUE") && at == 4 => "cas".into(),
            (Some("c"), Some(1..)) => "cas".into(),
            (Some("t"), Some(seconds)) => format!("t{}", (seconds + 200) / 1000),
            _ => word.to_owned(),
        };
        Vec::from_iter(line.split(' ').enumerate().map(word)).join(" ")
    };
    reply.split('·').map(mask).collect()
}

fn packet(random: &mut Rng, cas: &[u64]) -> Packet {
    let (at, value) = (random.usize(..3), value(random));
    let (key, expiry) = (KEYS[at], pick(random, &[0u32, 0, 1000, PAST]).to_be_bytes());
    let counter = |initial: u64, expiry: u32| {
        [&3u64.to_be_bytes()[..], &initial.to_be_bytes(), &expiry.to_be_bytes()].concat()
    };
    let (opaque, cas) = (random.u32(..1000), pick(random, &[0, 0, 0, cas[at], cas[at], 1]));
    let packet = match random.u8(..12) {
        0..3 => Packet::new(pick(random, &[0x00, 0x09, 0x0c, 0x0d]), key, &[], ""),
        3..6 => Packet {
            cas,
            ..Packet::new(
                pick(random, &[0x01, 0x02, 0x03, 0x11, 0x12, 0x13]),
                key,
                &[[0, 0, 1, at as u8], expiry].concat(),
                value,
            )
        },
        6 => {
            Packet { cas, ..Packet::new(pick(random, &[0x0e, 0x0f, 0x19, 0x1a]), key, &[], value) }
        }
        7 => Packet { cas, ..Packet::new(pick(random, &[0x04, 0x14]), key, &[], "") },
        8 => Packet {
            cas,
            ..Packet::new(
                pick(random, &[0x05, 0x15]),
                key,
                &counter(9, pick(random, &[0, 1000, u32::MAX])),
                "",
            )
        },
        9 => Packet::new(pick(random, &[0x05, 0x06, 0x16]), "N", &counter(500_000, 0), ""),
        10 => Packet::new(pick(random, &[0x1c, 0x1d, 0x1e, 0x23, 0x24]), key, &expiry, ""),
        _ => Packet::new(pick(random, &[0x0a, 0x50]), "", &[], ""),
    };
    Packet { opaque, ..packet }
}

/// Runs `pipeline` on both servers with the same random numbers, and compares what it returns.
fn compare(pipeline: impl Fn(&mut Memcached, &mut Rng, &[u64]) -> (String, Vec<String>)) {
    for copies in [1, 2] {
        let (cluster, address) = (cluster(&format!("--copies {copies}")), free_address());
        let flags = format!("-u nobody -l {} -p {}", address.ip(), address.port());
        let _memcached =
            Program::serve_at(Command::new("memcached").args(flags.split(' ')), address);
        let mut servers = [cluster.router.door("memcached"), address]
            .map(|address| [(); 2].map(|()| Memcached::new(address)));
        // So that no entry of memcached has the number 1.
        servers[1][0].call("set first 0 0 0··");
        for seed in 1000 * copies..1000 * copies + 500 {
            let [(_, ours), (sent, theirs)] = servers.each_mut().map(|[looker, client]| {
                let cas = KEYS.map(|key| {
                    looker
                        .call(&format!("mg {key} c·"))
                        .split(['c', ' ', '·'])
                        .find_map(|word| word.parse().ok())
                        .unwrap_or(1)
                });
                pipeline(client, &mut Rng::with_seed(seed), &cas)
            });
            assert_eq!(ours, theirs, "seed {seed}: {sent}");
        }
    }
}

fn compare_lines(templates: &str) {
    compare(|client, random, cas| {
        let sent =
            String::from_iter((0..random.usize(1..20)).map(|_| line(random, templates, cas)));
        let replies = masked(&client.call(&sent));
        (sent, replies)
    });
}

#[test]
#[ignore = "needs memcached"]
fn text() {
    compare_lines(TEXT);
}

#[test]
#[ignore = "needs memcached"]
fn meta() {
    compare_lines(META);
}

#[test]
#[ignore = "needs memcached"]
fn binary() {
    compare(|client, random, cas| {
        let sent = Vec::from_iter((0..random.usize(1..20)).map(|_| packet(random, cas)));
        // A value whose expiry is past leaves no entry here, and so gets no CAS number.
        let is_past = |reply: &Packet| {
            sent.iter().any(|sent| {
                sent.opaque == reply.opaque && sent.extras.get(4..) == Some(&PAST.to_be_bytes())
            })
        };
        let masked = |reply: Packet| {
            format!("{:?}", Packet { cas: reply.cas.min((!is_past(&reply)).into()), ..reply })
        };
        (format!("{sent:?}"), client.exchange(&sent).into_iter().map(masked).collect())
    });
}
