//! Any sequence of batches, assignments and scans.
#![no_main]

use ringcache_common::ids::{BootId, Epoch};
use ringcache_common::link::{
    Assignment, BatchHead, BatchWriter, Control, ListKeys, Message, Route, Scan, Status,
};
use ringcache_node::{Node, Now, Settings};

const CAPACITY: u64 = 400;

const BOOT: BootId = BootId(1);

fn advance(from: Epoch) -> Vec<u8> {
    let assignment = Some(Assignment { from, ..Assignment::default() });
    let epoch = Epoch(from.0.wrapping_add(1));
    Control { epoch, boot: Some(BOOT), assignment, ..Control::default() }.encode()
}

libfuzzer_sys::fuzz_target!(|calls: Vec<(u8, &[u8])>| {
    let node = Node::new(Settings { capacity: CAPACITY, max_value: 200, boot: BOOT, hash_seed: 1 });
    let mut epoch = Epoch::default();
    for (step, (choice, bytes)) in (1..).zip([(1, &[][..])].into_iter().chain(calls)) {
        let route = Route::ALL[usize::from(choice) % Route::ALL.len()];
        let now = Now { ms: step * 100, wall_ns: step };
        // Fields that come later win, so these get most calls past the fence unless the input
        // sets them itself.
        let mut body = match route {
            Route::Batch => {
                let head = BatchHead { epoch, boot: BOOT, number: step, ..BatchHead::default() };
                BatchWriter::new(&head, 0).finish()
            }
            Route::Scan => Scan { epoch, boot: BOOT, ..Scan::default() }.encode(),
            Route::Keys => ListKeys { epoch, boot: BOOT, ..ListKeys::default() }.encode(),
            Route::Control => advance(epoch),
        };
        body.extend(bytes);
        if let (Route::Control, Ok(reply)) = (route, node.handle(route, &body.into(), now)) {
            let status = Status::decode(&reply.into()).unwrap();
            assert!(status.epoch >= epoch);
            epoch = status.epoch;
        }
        while choice >= 128 && node.sweep(now) {}
        assert!(node.stats(now).used_bytes <= CAPACITY);
    }
});
