use pandora_rdma::{Batch, LinkId, Port, ProcessId, Span};

use super::*;

const LINK: LinkId = LinkId(0);

struct Rig {
    fabric: Fabric,
    region: Region,
    rng: Rng,
}

impl Rig {
    fn new(seed: u64) -> Rig {
        let fabric = Fabric::new().unwrap();
        Rig { region: fabric.region(1024, false), fabric, rng: Rng::with_seed(seed) }
    }

    fn send<T>(&mut self, process: u64, fill: impl FnOnce(&mut Batch) -> T) -> (LinkKey, Port, T) {
        let (key, link) = self.fabric.link(Caller::Process(ProcessId(process)));
        let (mut port, mut batch) = (Port::default(), Box::<Batch>::default());
        self.region.grant(key);
        port.attach(LINK, link);
        let spans = fill(&mut batch);
        port.post(batch);
        port.send();
        (key, port, spans)
    }

    fn finish(&mut self, key: LinkKey, port: &mut Port) -> Box<Batch> {
        while self.fabric.run(key, &mut self.rng, 0.9).is_some() {}
        self.fabric.reply(key);
        port.receive();
        port.completed().unwrap()
    }

    fn read(&mut self, len: usize) -> Vec<u8> {
        let (key, mut port, span) = self.send(9, |batch| batch.read(LINK, 0, len));
        self.finish(key, &mut port).bytes(span).to_vec()
    }
}

/// Whether `outcome` holds for some of many seeds, and whether it holds for all.
fn sometimes_and_always(outcome: impl Fn(&mut Rig) -> bool) -> (bool, bool) {
    let count = (0..200).filter(|&seed| outcome(&mut Rig::new(seed))).count();
    (count > 0, count == 200)
}

#[test]
fn it_keeps_the_orders_that_are_promised_and_no_others() {
    type Fill = fn(&mut Batch) -> Span;
    fn write(batch: &mut Batch) {
        batch.write(LINK, 0, &7u64.to_le_bytes());
    }
    fn cas(batch: &mut Batch) {
        batch.cas(LINK, 0, 0, 7);
    }
    let cases: [(Fill, bool); 4] = [
        (|batch| (write(batch), batch.read(LINK, 0, 8)).1, true),
        (|batch| (cas(batch), batch.read(LINK, 0, 8)).1, true),
        (|batch| (batch.read(LINK, 0, 8), write(batch)).0, false),
        (|batch| (batch.read(LINK, 0, 8), cas(batch)).0, false),
    ];
    for (fill, ordered) in cases {
        let sees_the_change = sometimes_and_always(|rig| {
            let (key, mut port, read) = rig.send(1, fill);
            rig.finish(key, &mut port).bytes(read)[0] == 7
        });
        assert_eq!(sees_the_change, (true, ordered));
    }
}

#[test]
fn a_later_line_can_land_first_but_no_word_is_split() {
    let last_first = sometimes_and_always(|rig| {
        let (key, _port, ()) = rig.send(1, |batch| batch.write(LINK, 0, &[1; 256]));
        rig.fabric.run(key, &mut rig.rng, 0.9);
        let bytes = rig.read(256);
        assert!(bytes.chunks(8).all(|word| word == [0; 8] || word == [1; 8]));
        (bytes[0], bytes[255]) == (0, 1)
    });
    assert_eq!(last_first, (true, false));
}

#[test]
fn a_write_that_failed_may_land_later_unless_it_is_revoked() {
    for (revoked, expected) in [(false, (true, false)), (true, (false, false))] {
        let lands = sometimes_and_always(|rig| {
            let (key, mut port, ()) = rig.send(1, |batch| batch.write(LINK, 0, &[1; 8]));
            rig.fabric.break_link(key, &mut rig.rng);
            rig.fabric.reply(key);
            port.receive();
            assert!(port.completed().unwrap().failed().contains(LINK));
            assert!(rig.region.revoke(&|_| revoked).is_empty());
            while rig.fabric.run(key, &mut rig.rng, 0.0).is_some() {}
            rig.read(8) == [1; 8]
        });
        assert_eq!(lands, expected);
    }
}
