//! The tests. The comments tell each at width 2, with variables X, Y and Z.

use super::{Body, Litmus};

/// Every test. One that is added here is run by `pandora litmus`.
pub static TESTS: &[Litmus] = &[
    // Each transaction writes its own value to both X and Y, in either order.
    Litmus {
        name: "direct-write",
        claim: "all variables are equal",
        in_turn: false,
        write: |mut tx| {
            Box::pin(async move {
                (0..tx.width).try_for_each(|step| tx.put((tx.role + step) % tx.width, tx.unique))
            })
        },
        holds: ALL_EQUAL,
    },
    // The same with inserts and deletes, some of them blind.
    Litmus {
        name: "insert-delete",
        claim: "all variables are equal, or all absent",
        in_turn: false,
        write: |mut tx| {
            Box::pin(async move {
                let inserts = !tx.unique.is_multiple_of(4) && tx.get(tx.role).await?.is_none();
                for variable in 0..tx.width {
                    if inserts {
                        tx.insert(variable, tx.unique).await?
                    } else {
                        tx.delete(variable)?
                    }
                }
                Ok(())
            })
        },
        holds: ALL_EQUAL,
    },
    // One reads X and writes Y, the other reads Y and writes X. Each notes what it read, so the
    // later of the two must have noted what the earlier wrote.
    Litmus {
        name: "read-write",
        claim: "some transaction saw the one before it in the ring",
        in_turn: false,
        write: |mut tx| {
            Box::pin(async move {
                let seen = tx.get(tx.role).await?;
                tx.put((tx.role + 1) % tx.width, tx.unique)?;
                seen.map_or(Ok(()), |seen| tx.put(tx.width + tx.role, seen))
            })
        },
        holds: |mut tx| {
            Box::pin(async move {
                let values = tx.get_first(2 * tx.width).await?;
                let (written, seen) = values.split_at(tx.width as usize);
                Ok(written.iter().zip(seen).any(|(written, seen)| written == seen))
            })
        },
    },
    // One increments X and copies it to Y, the other increments X and copies it to Z.
    Litmus {
        name: "indirect-write",
        claim: "one copy equals variable 0, and the others are below it and distinct",
        in_turn: false,
        write: |mut tx| {
            Box::pin(async move {
                let count = tx.increment(0).await?;
                tx.put(1 + tx.role, count)
            })
        },
        holds: |mut tx| {
            Box::pin(async move {
                let values = tx.get_first(1 + tx.width).await?;
                let mut copies: Vec<u64> = values[1..].iter().flatten().copied().collect();
                copies.sort_unstable();
                Ok(copies.last().copied() == values[0] && copies.is_sorted_by(|a, b| a < b))
            })
        },
    },
    // Each counts the rows of a range and adds one that holds the count, or empties a full range.
    Litmus {
        name: "phantom",
        claim: "the rows hold 0, 1, 2 and so on, once each",
        in_turn: false,
        write: |mut tx| {
            Box::pin(async move {
                let rows = tx.scan().await?;
                if rows.len() as u64 == 2 * tx.width {
                    return rows.into_keys().try_for_each(|variable| tx.delete(variable));
                }
                tx.put(tx.unique, rows.len() as u64)
            })
        },
        holds: |mut tx| {
            Box::pin(async move {
                let mut counts: Vec<u64> = tx.scan().await?.into_values().collect();
                counts.sort_unstable();
                Ok(counts.into_iter().zip(0..).all(|(count, place)| count == place))
            })
        },
    },
    // One increments X, and once that is acknowledged another increments Y. They share no key, so
    // nothing but real time orders them.
    Litmus {
        name: "real-time",
        claim: "no variable is above the one before it",
        in_turn: true,
        write: |mut tx| Box::pin(async move { tx.increment(tx.role).await.map(drop) }),
        holds: |mut tx| {
            Box::pin(async move {
                Ok(tx.get_first(tx.width).await?.is_sorted_by(|earlier, later| earlier >= later))
            })
        },
    },
];

const ALL_EQUAL: Body<bool> = |mut tx| {
    Box::pin(
        async move { Ok(tx.get_first(tx.width).await?.windows(2).all(|pair| pair[0] == pair[1])) },
    )
};
