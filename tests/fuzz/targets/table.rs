//! The bytes of a table, of steps, and of their results. An undo restores what any steps have done.
#![no_main]

use ringcache_common::table::{
    MAX_PACKED, Member, Results, Sorting, Step, StepResult, Table, Undo,
};

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8], &[u8])| {
    let (choice, packed, steps) = input;
    let sorting = [Sorting::AsAdded, Sorting::Any, Sorting::ByValue][usize::from(choice) % 3];
    let mut packed = packed.to_vec();
    // The fuzzer would hardly ever make a table that is both sound and large.
    while choice >= 128 && packed.len() <= MAX_PACKED << (choice % 4) {
        let name = packed.len().to_be_bytes();
        Member { name: &name, value: &[&[0xff], &name[..]].concat() }.write(&mut packed);
    }
    let _ = StepResult::take(&mut steps.to_vec().into());
    let Some(mut table) = Table::open(sorting, packed.into()) else { return };
    let (before, mut results, mut undo) =
        (table.to_packed(), Results::with_limit(1 << 20), Undo::default());
    let steps = Vec::from_iter(Step::decode_all(steps.to_vec().into()).flatten().take(20));
    steps.iter().for_each(|step| _ = table.run(step, &mut results, &mut undo));
    assert_eq!(table.size(), table.to_packed().len());
    if let Some(mut bytes) = results.into_bytes() {
        assert_eq!(std::iter::from_fn(|| StepResult::take(&mut bytes)).count(), steps.len());
    }
    table.undo(undo);
    assert_eq!(table.to_packed(), before);
});
