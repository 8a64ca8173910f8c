//! Feeds a parser its input whole, and then in pieces.

use ringcache_common::budget::Budget;
use ringcache_common::pipeline::Input;

/// The first byte of `data` is the size of the pieces. `make` gives a parser that describes the
/// next request, and says if the connection then closes. Both ways must give the same requests.
pub fn compare<P: FnMut(&mut Input) -> Option<(String, bool)>>(data: &[u8], make: impl Fn() -> P) {
    let [size, bytes @ ..] = data else { return };
    let budget = Budget::new(1 << 30);
    let requests = |size: usize| {
        let (mut input, mut parse) = (Input::new(Default::default(), budget.clone()), make());
        let mut requests = Vec::new();
        for piece in bytes.chunks(size) {
            input.push(piece);
            while let Some((request, closes)) = parse(&mut input) {
                requests.push(request);
                assert!(requests.len() <= 2 * bytes.len(), "it makes requests of nothing");
                if closes {
                    return requests;
                }
            }
        }
        requests
    };
    assert_eq!(requests(usize::MAX), requests(usize::from(*size) + 1));
    assert_eq!(budget.used(), 0);
}
