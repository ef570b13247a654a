//! The RAM tier's order of eviction and its sums, with newcomers and without.

use http::HeaderMap;

use super::*;
use crate::policy::fixtures::head;
use crate::store::entry::Content;
use crate::store::fence::Fence;

const CAPACITY: u64 = 8 << 20;

struct Tier {
    ram: Ram,
    locked: Mutex<Locked>,
}

fn key(number: usize) -> Key {
    Key::from_text(&format!("/{number:06}"))
}

impl Tier {
    fn new() -> Self {
        let catalog = Arc::new(CatalogRoom { limit: 0, used: 0.into() });
        let locked = Mutex::new(Locked { index: Index::default(), fence: Fence::new(1 << 20) });
        Self { ram: Ram::new(CAPACITY, 1 << 20, catalog), locked }
    }

    /// Returns the page's weight.
    fn insert(&self, number: usize, length: usize) -> u64 {
        let mut head = head(200, "");
        head.variant = VariantSelector::of(&HeaderMap::new()).variant(&HeaderMap::new()).unwrap();
        let entry = Arc::new(Entry::new(key(number), head.into(), Content::Memory(vec![0; length].into())));
        self.ram.insert(&mut self.locked.lock().index, &entry);
        entry.weight()
    }

    fn read(&self, number: usize) -> bool {
        self.ram.get(&key(number), VariantSelector::of(&HeaderMap::new()), &self.locked).is_some()
    }

    fn remove(&self, number: usize) {
        self.ram.set(&mut self.locked.lock().index, &key(number), Vec::new());
    }

    fn used(&self) -> u64 {
        self.ram.usage(&mut self.locked.lock().index)[0].0
    }

    /// The page's weight in RAM. This is no use of the page.
    fn weight(&self, number: usize) -> u64 {
        index::weigh(&self.locked.lock().index.variants(&key(number))).into()
    }
}

#[test]
fn pages_go_in_the_order_of_their_last_use_whether_or_not_they_were_ever_read() {
    let tier = Tier::new();
    let fitting = (CAPACITY / tier.insert(0, 1000)) as usize;
    let eighth = fitting / 8;
    for number in 1..7 * eighth {
        tier.insert(number, 1000);
        // The first eighth is read at once. Half of the second eighth is read much later.
        assert!(number >= eighth || tier.read(number));
    }
    assert!((eighth..2 * eighth).step_by(2).all(|number| tier.read(number)));
    (7 * eighth..11 * eighth).for_each(|number| _ = tier.insert(number, 1000));
    tier.used();

    let kept: Vec<_> = (0..11 * eighth).filter(|number| tier.weight(*number) > 0).collect();
    let (read_late, rest) = kept.split_at(eighth.div_ceil(2));
    assert!(read_late.iter().copied().eq((eighth..2 * eighth).step_by(2)), "{read_late:?}");
    assert!(rest.iter().copied().eq(rest[0]..11 * eighth), "{rest:?}");
    assert!((fitting * 99 / 100..=fitting).contains(&kept.len()), "{} of {fitting}", kept.len());
}

#[test]
fn the_room_of_newcomers_that_were_read_or_removed_is_not_lost() {
    for leave in [Tier::remove as fn(&Tier, usize), |tier, number| assert!(tier.read(number))] {
        let tier = Tier::new();
        let weight = tier.insert(0, 1000);
        for number in 1..(CAPACITY / weight) as usize * 3 {
            tier.insert(number, 1000);
            if number % 3 == 0 {
                leave(&tier, number);
            }
        }
        assert!((CAPACITY * 99 / 100..=CAPACITY).contains(&tier.used()), "{}", tier.used());
    }
}

#[test]
fn nothing_is_evicted_from_a_ram_with_room_however_many_pages_come_and_go() {
    let tier = Tier::new();
    let count = (CAPACITY / tier.insert(0, 1000)) as usize * 6;
    let stays = |number: &usize| number.is_multiple_of(10);
    for number in 1..count {
        tier.insert(number, 1000);
        if !stays(&number) {
            tier.remove(number);
        }
    }
    assert!((0..count).filter(stays).all(|number| tier.read(number)));
}

#[test]
fn ram_knows_what_it_holds_and_finds_all_of_that_after_any_steps() {
    const PAGES: usize = 1500;
    for seed in 0..4 {
        let (tier, mut random) = (Tier::new(), fastrand::Rng::with_seed(seed));
        for step in 1..=12_000 {
            let number = random.usize(..PAGES);
            match random.u16(..1000) {
                0 => tier.ram.shrink(&mut tier.locked.lock().index, random.u64(..CAPACITY)),
                1..10 => _ = tier.insert(number, random.usize(..700 << 10)),
                10..500 => _ = tier.insert(number, random.usize(..8 << 10)),
                500..600 => tier.remove(number),
                _ => assert_eq!(tier.weight(number) > 0, tier.read(number), "seed {seed}, step {step}"),
            }
            if step % 200 == 0 {
                let used = tier.used();
                assert_eq!(used, (0..PAGES).map(|number| tier.weight(number)).sum::<u64>(), "seed {seed}, step {step}");
                assert!(used <= CAPACITY, "seed {seed}, step {step}: {used}");
            }
        }
        (0..PAGES).for_each(|number| tier.remove(number));
        assert_eq!(tier.used(), 0);
        assert!(!(0..PAGES).any(|number| tier.ram.presence.may_have(&key(number))));
    }
}
