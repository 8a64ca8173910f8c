//! Any sequence of batches, assignments and scans.
#![no_main]

use prost::Message;
use ringcache_common::wire::{Assignment, Batch, Control, Route, Scan, Status};
use ringcache_node::{Node, Now, Settings};

const CAPACITY: u64 = 400;

libfuzzer_sys::fuzz_target!(|calls: Vec<(u8, &[u8])>| {
    let node = Node::new(Settings { capacity: CAPACITY, max_value: 200, boot: 1, hash_seed: 1 });
    let first = Control {
        epoch: 1,
        boot: 1,
        assignment: Some(Assignment::default()),
        ..Control::default()
    };
    let mut epoch = 0;
    let first = first.encode_to_vec();
    for (step, (choice, bytes)) in (1..).zip([(1, &first[..])].into_iter().chain(calls)) {
        let (route, now) =
            (Route::ALL[usize::from(choice) % 3], Now { ms: step * 100, wall_ns: step });
        // Fields that come later win, so these get most calls past the fence unless the input
        // sets them itself.
        let mut body = match route {
            Route::Batch => {
                Batch { epoch, boot: 1, number: step, ..Batch::default() }.encode_to_vec()
            }
            Route::Scan => Scan { epoch, boot: 1, ..Scan::default() }.encode_to_vec(),
            Route::Control => {
                let assignment = Some(Assignment { from_epoch: epoch, ..Assignment::default() });
                Control { epoch: epoch.wrapping_add(1), boot: 1, assignment, ..Control::default() }
                    .encode_to_vec()
            }
        };
        body.extend(bytes);
        if let (Route::Control, Ok(reply)) = (route, node.handle(route, body.into(), now)) {
            let status = Status::decode(reply).unwrap();
            assert!(status.epoch >= epoch);
            epoch = status.epoch;
        }
        while choice >= 128 && node.sweep(now) {}
        assert!(node.stats().used_bytes <= CAPACITY);
    }
});
