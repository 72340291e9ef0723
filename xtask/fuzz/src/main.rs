//! Runs the target that `FUZZ_TARGET` names under libFuzzer.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fuzz::Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET is set");
    fuzz::TARGETS.iter().find(|(known, _)| *known == name).expect("the target exists").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
