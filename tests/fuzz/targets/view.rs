//! Views, as they come back from a node or from etcd.
#![no_main]

use ringcache_router::cluster::placement::Placement;
use ringcache_router::cluster::view::View;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(view) = View::decode(bytes).ok().filter(|view| view.vnodes <= 16) else { return };
    assert_eq!(View::decode(&view.encode()).as_ref(), Ok(&view));
    let placement = Placement::new(view, None);
    for at in 0..placement.view.members.len() {
        for &epoch in placement.view.history.iter().chain(&[Default::default()]) {
            placement.assignment(at, epoch);
        }
        let is_owner = placement.owners(7).all.contains(&at);
        assert!(is_owner || !placement.served_by(at).contains(7));
        placement.lacking(at);
    }
});
