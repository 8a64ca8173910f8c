//! State files: any bytes, and any records between a valid header and a valid checksum.
#![no_main]

use ringcache_common::ids::BootId;
use ringcache_node::{Circumstances, Node, Now, Settings};

const SETTINGS: Settings =
    Settings { capacity: 400, max_value: 200, boot: BootId(1), hash_seed: 1 };
const NOW: Now = Now { ms: 1 << 32, wall_ns: 0 };

fn saved(node: &Node) -> Vec<u8> {
    let mut file = Vec::new();
    node.stop().save(&mut file, Circumstances::default(), NOW).unwrap();
    file
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let resume = |file: &[u8]| Node::resume(SETTINGS, file, &Circumstances::default(), NOW);
    let _ = resume(data);

    let mut file = saved(&Node::new(SETTINGS));
    file.truncate(file.len() - 5);
    file.extend(data.iter().chain(&[0]));
    file.extend(crc32fast::hash(&file).to_le_bytes());
    if let Ok(node) = resume(&file) {
        assert!(node.stats(Now { ms: 0, wall_ns: 0 }).used_bytes <= SETTINGS.capacity);
        let again = saved(&node);
        assert_eq!(saved(&resume(&again).unwrap()), again);
        while node.sweep(Now { ms: 1 << 40, wall_ns: 0 }) {}
    }
});
