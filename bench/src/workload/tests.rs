use pandora::{Db, Key, Table, Value};

use super::*;

/// Loads a workload and runs `steps` transactions on each of four clients, two of them mortal.
fn after_run<W: Workload>(spec: &Spec, steps: u32) -> (Bench<W>, Vec<(ClientId, Acknowledged)>) {
    let db = Db::embedded().unwrap();
    let bench = db.block_on(Bench::<W>::open(&db, spec)).unwrap();
    db.block_on(bench.load(0..bench.workload.parts())).unwrap();
    let clients = db.run_all((0..4).map(async |index| {
        let mut client = bench.client((7, index), index.into(), index < 2);
        for _ in 0..steps {
            client.step().await.unwrap();
        }
        let acknowledged = client.acknowledged();
        client.finish().await.unwrap();
        ((7, index), acknowledged)
    }));
    db.block_on(bench.verify(&clients)).unwrap();
    (bench, clients)
}

impl<W: Workload> Bench<W> {
    /// Changes one row, expects a complaint from the verifier, and puts the row back.
    #[track_caller]
    fn notices<K: Key, V: Value + ?Sized>(
        &self,
        complaint: &str,
        (table, key): (&Table<K, V>, K),
        corrupt: impl FnOnce(&mut Option<V::Owned>),
    ) where
        V::Owned: Clone + std::borrow::Borrow<V>,
    {
        let store = |row: &Option<V::Owned>| {
            self.db.transact(|tx| match row {
                Some(row) => tx.put(table, &key, std::borrow::Borrow::borrow(row)),
                None => tx.delete(table, &key),
            })
        };
        let good = self.db.transact(|tx| tx.get(table, &key)).unwrap();
        let mut bad = good.clone();
        corrupt(&mut bad);
        store(&bad).unwrap();
        let error = self.db.block_on(self.verify(&[])).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
        store(&good).unwrap();
    }
}

fn edit<V>(change: impl FnOnce(&mut V)) -> impl FnOnce(&mut Option<V>) {
    |row| change(row.as_mut().unwrap())
}

fn delete<V>(row: &mut Option<V>) {
    row.take().unwrap();
}

#[test]
fn smallbank_notices_a_cent_or_an_account_gone() {
    let (bench, _) = after_run::<SmallBank>(&Spec::tiny(Name::SmallBank), 300);
    bench.notices("cents", (&bench.workload.tables[1], 3), edit(|balance| *balance -= 1));
    bench.notices("49 accounts", (&bench.workload.tables[0], 3), delete);
}

#[test]
fn a_lost_or_doubled_commit_is_noticed_even_if_the_money_adds_up() {
    let (bench, clients) = after_run::<SmallBank>(&Spec::tiny(Name::SmallBank), 20);
    let (id, Acknowledged { committed, .. }) = clients[0];
    let verifies = |committed, doubtful| {
        bench.db.block_on(bench.verify(&[(id, Acknowledged { committed, doubtful })])).is_ok()
    };
    assert!(!verifies(committed + 1, 1), "lost");
    assert!(!verifies(committed - 1, 0), "doubled");
    assert!(verifies(committed - 1, 1), "committed as its client died");
}

#[test]
fn micro_notices_a_wrong_torn_or_missing_counter() {
    let spec = Spec { zipf: 0.99, keys_per_txn: 5, hot_keys: Some(20), ..Spec::tiny(Name::Micro) };
    let (bench, _) = after_run::<Micro>(&spec, 100);
    let counters = &bench.workload.counters;
    bench.notices("increments", (counters, 0), edit(|value: &mut Vec<u8>| value.fill(0)));
    bench.notices("torn", (counters, 0), edit(|value: &mut Vec<u8>| value[47] ^= 1));
    bench.notices("49 counters", (counters, 40), delete);
}

#[test]
fn ycsb_notices_a_wrong_torn_misplaced_or_missing_row_in_every_mix() {
    for mix in Mix::ALL {
        let (bench, _) = after_run::<Ycsb>(&Spec { mix, ..Spec::tiny(Name::Ycsb) }, 100);
        let rows = &bench.workload.rows;
        let (key, _) = bench.db.transact(|tx| tx.range(rows, ..).next().unwrap()).unwrap();
        bench.notices("torn", (rows, key.clone()), edit(|value: &mut Vec<u8>| value[150] ^= 1));
        bench.notices(
            "updates",
            (rows, key.clone()),
            edit(|value: &mut Vec<u8>| value[..100].fill(0)),
        );
        bench.notices("committed transactions added", (rows, key), delete);
        bench.notices("updates", (rows, ycsb::key(1)), |row| *row = Some(vec![0; 1000]));
        bench.notices("rows", (rows, ycsb::key(0)), |row| *row = Some(vec![0; 1000]));
    }
}

#[test]
fn ycsb_draws_its_mixes_and_reads_its_latest_rows_most() {
    let shares = [
        [50, 50, 0, 0, 0],
        [95, 5, 0, 0, 0],
        [100, 0, 0, 0, 0],
        [95, 0, 5, 0, 0],
        [0, 0, 5, 95, 0],
        [50, 0, 0, 0, 50],
    ];
    let (db, mut rng) = (Db::embedded().unwrap(), Rng::with_seed(1));
    for (mix, shares) in Mix::ALL.into_iter().zip(shares) {
        let ycsb = db.block_on(Ycsb::open(&db, &Spec { mix, ..Spec::new(Name::Ycsb) })).unwrap();
        let (mut counts, mut newest, mut reads_of_newest) = ([0i32; 5], None, 0);
        for _ in 0..20_000 {
            let (kind, request) = ycsb.draw((1, 0), &mut rng);
            counts[kind] += 1;
            match request {
                ycsb::Request::Insert(row) => newest = Some(row),
                ycsb::Request::ReadInserted(row) => {
                    reads_of_newest += i32::from(newest == Some(row))
                }
                _ => {}
            }
        }
        assert!(
            counts.iter().zip(shares).all(|(count, share)| (count - 200 * share).abs() < 300),
            "{mix:?}: {counts:?}"
        );
        // The first of 100,000 ranks has 7.8% of the draws.
        assert_eq!((1300..1700).contains(&reads_of_newest), mix == Mix::D, "{reads_of_newest}");
    }
}

#[test]
fn queue_notices_a_message_that_is_lost_doubled_or_changed() {
    let spec = Spec { scale: 300, batch: 3, ..Spec::tiny(Name::Queue) };
    let (bench, _) = after_run::<Queue>(&spec, 100);
    let messages = &bench.workload.messages;
    let complaint = || bench.db.block_on(bench.verify(&[])).unwrap_err().to_string();
    let push = |token: u32| bench.db.transact(|tx| tx.push(messages, &token)).unwrap();
    let token = bench.db.transact(|tx| tx.pop(messages)).unwrap().unwrap();
    assert!(complaint().contains("messages"));
    push(token ^ 1);
    assert!(complaint().contains("tokens"));
    push(token);
    assert!(complaint().contains("messages"));
}

#[test]
fn log_notices_an_entry_too_many_and_colours_that_disagree() {
    let (bench, _) = after_run::<Log>(&Spec::tiny(Name::Log), 100);
    let complaint = || bench.db.block_on(bench.verify(&[])).unwrap_err().to_string();
    let append = |colour: &str, token: u32| {
        let entries = &bench.workload.entries;
        bench.db.transact(|tx| tx.append(entries, [colour], &(token, [0, 1]))).unwrap();
    };
    append("0", 1);
    assert!(complaint().contains("disagree"));
    append("1", 1);
    assert!(complaint().contains("entries, but"));
    [("0", 2), ("0", 3), ("1", 3), ("1", 2)].into_iter().for_each(|(at, token)| append(at, token));
    assert!(complaint().contains("disagree"));
}

#[test]
fn a_crowd_writes_the_rows_that_it_is_told_to_and_notices_a_lost_increment() {
    for (writes, rows) in [(Writes::Shared, 1), (Writes::Own, 1 + 4), (Writes::New, 1 + 4 * 10)] {
        let (bench, _) = after_run::<Crowd>(&Spec { writes, ..Spec::tiny(Name::Crowd) }, 10);
        let counters = &bench.workload.counters;
        assert_eq!(bench.db.block_on(scan(&bench.db, counters, |_, _| Ok(()))).unwrap(), rows);
        let last = bench.db.transact(|tx| tx.range(counters, ..).rev().next().unwrap());
        bench.notices("increments", (counters, last.unwrap().0), edit(|count| *count -= 1));
    }
}

#[test]
fn tatp_notices_broken_references_and_wrong_success_rates() {
    let (bench, _) = after_run::<Tatp>(&Spec::tiny(Name::Tatp), 500);
    let Tatp { by_number, facility, forwarding, .. } = &bench.workload;
    let first = bench.db.transact(|tx| tx.range(forwarding, ..).next().unwrap());
    let (key, row) = first.unwrap();
    bench.notices("forwarded calls", (forwarding, key), delete);
    bench.notices("without facility", (forwarding, (1, 5, 0)), |slot| *slot = Some(row));
    bench.notices("facility", (facility, (key.0, key.1)), delete);
    bench.notices("another's number", (by_number, tatp::number(2)), edit(|id| *id = 3));
    assert!(bench.workload.check_misses(0, 1000, 0).is_ok());
    assert!(bench.workload.check_misses(0, 1000, 1).is_err());
}

/// The bounds on GetNewDestination's rate are not the specification's, so both are measured here.
#[test]
fn tatp_finds_more_destinations_as_its_rows_are_replaced() {
    let (bench, _) = after_run::<Tatp>(&Spec { scale: 2000, ..Spec::new(Name::Tatp) }, 0);
    let (tatp, mut rng) = (&bench.workload, Rng::with_seed(1));
    let mut hits_of = |kinds: &[usize], count| {
        let draws = std::iter::repeat_with(|| tatp.draw((0, 0), &mut rng));
        let requests = draws.filter(|(kind, _)| kinds.contains(kind)).take(count);
        let is_hit = |(_, request): &(usize, _)| {
            let run = bench.db.transact_async(async |tx| tatp.execute(tx, request).await);
            bench.db.block_on(run).unwrap().hit
        };
        requests.filter(is_hit).count() as f64 / count as f64
    };
    let loaded = hits_of(&[1], 20_000);
    hits_of(&[5, 6], 100_000);
    let aged = hits_of(&[1], 20_000);
    assert!((0.125..0.17).contains(&loaded) && (0.17..0.225).contains(&aged), "{loaded}, {aged}");
}

#[test]
fn tpcc_notices_each_broken_condition() {
    use tpcc::{Account, Order, OrderLine, Stock};

    let (bench, _) = after_run::<Tpcc>(&Spec { shrink: 200, ..Spec::tiny(Name::Tpcc) }, 100);
    let tpcc = &bench.workload;
    let (at, first) = ((1, 1), (1, 1, 1));
    bench.notices("condition 1 ", (&tpcc.warehouse_ytd, 2), edit(|ytd| *ytd += 1));
    bench.notices("condition 1 ", (&tpcc.district_ytd, at), edit(|ytd| *ytd += 1));
    bench.notices("condition 2 ", (&tpcc.next_order, at), edit(|next| *next += 1));
    bench.notices("condition 3 ", (&tpcc.new_order, first), |row| *row = Some(()));
    let oldest = bench.db.transact(|tx| tx.range(&tpcc.new_order, ..).next().unwrap());
    bench.notices("condition 5 ", (&tpcc.new_order, oldest.unwrap().0), delete);
    bench.notices("condition 6 ", (&tpcc.order_line, (1, 1, 1, 1)), delete);
    bench.notices("condition 7 ", (&tpcc.order, first), edit(|row: &mut Order| row.carrier = 0));
    bench.notices("condition 10 ", (&tpcc.history, (tpcc::LOADER, 1 << 8 | 1, 1)), delete);
    let dearer = edit(|row: &mut OrderLine| row.amount += 1);
    bench.notices("condition 10 ", (&tpcc.order_line, (1, 1, 1, 1)), dearer);
    let account = (&tpcc.account, first);
    bench.notices("condition 11 ", account, edit(|row: &mut Account| row.deliveries += 1));
    bench.notices("condition 12 ", account, edit(|row: &mut Account| row.ytd_payment += 1));
    bench.notices("is lost", (&tpcc.order, first), delete);
    bench.notices("index", (&tpcc.by_customer, (1, 1, 99, 1)), |row| *row = Some(()));
    bench.notices("stock", (&tpcc.stock, (1, 1)), edit(|row: &mut Stock| row.ytd += 1));

    // With one district's takings raised, a second change can make condition 1 hold again.
    bench.db.transact(|tx| tx.add(&tpcc.district_ytd, &at, 1)).unwrap();
    bench.notices("condition 8 ", (&tpcc.warehouse_ytd, 1), edit(|ytd| *ytd += 1));
    bench.notices("condition 9 ", (&tpcc.district_ytd, (1, 2)), edit(|ytd| *ytd -= 1));
}

/// The round trips and verbs of each of one client's transactions, by kind, once caches are warm.
fn warm_costs<W: Workload>(spec: &Spec, steps: u32) -> Vec<Vec<(u64, u64)>> {
    let (bench, _) = after_run::<W>(spec, steps / 4);
    let (mut client, mut costs) = (bench.client((8, 0), 8, false), vec![vec![]; W::KINDS.len()]);
    for _ in 0..steps {
        let Done { kind, cost, .. } = bench.db.block_on(client.step()).unwrap();
        costs[kind].push((cost.round_trips, cost.verbs));
    }
    costs.iter_mut().for_each(|costs| costs.sort_unstable());
    costs
}

#[test]
fn warm_smallbank_takes_the_fewest_round_trips_and_under_ten_verbs() {
    let costs = warm_costs::<SmallBank>(&Spec::tiny(Name::SmallBank), 4000);
    let round_trips: Vec<u64> = costs.iter().map(|costs| costs[costs.len() / 2].0).collect();
    assert_eq!(round_trips, [2, 2, 2, 2, 2, 3]);
    assert!(costs.iter().flatten().map(|(_, verbs)| verbs).sum::<u64>() <= 10 * 4000);
}

#[test]
fn warm_tpcc_takes_few_round_trips() {
    let costs = warm_costs::<Tpcc>(&Spec::tiny(Name::Tpcc), 2000);
    let mean = |kind: usize| {
        costs[kind].iter().map(|cost| cost.0 as f64).sum::<f64>() / costs[kind].len() as f64
    };
    let [new_order, payment, _, delivery, stock_level] = std::array::from_fn(mean);
    assert!(new_order <= 6.0 && payment <= 6.0, "{new_order}, {payment}");
    assert!(delivery <= 14.0 && stock_level <= 6.0, "{delivery}, {stock_level}");
}

#[test]
fn loading_takes_about_the_memory_that_was_estimated() {
    // A log begins empty.
    let scales = Name::ALL.into_iter().zip([40_000, 8000, 1, 40_000, 40_000]);
    for (name, scale) in scales.chain([(Name::Ycsb, 5000)]) {
        let (db, spec) = (Db::embedded().unwrap(), Spec { scale, shrink: 10, ..Spec::new(name) });
        db.block_on(async { Simulated::open(&db, &spec).await?.load().await }).unwrap();
        let (estimate, used) =
            ((name.definition().loaded_bytes)(&spec), db.usage().unwrap().used_bytes);
        assert!((0.7..1.3).contains(&(used as f64 / estimate as f64)), "{name:?}: {used} bytes");
    }
}
