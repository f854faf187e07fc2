//! Transfers from many tokio tasks at once, which never change the total.
//!
//! `cargo run --example tokio_bank`

const ACCOUNTS: u32 = 20;

#[tokio::main]
async fn main() -> pandora::Result<()> {
    let db = pandora::Db::embedded()?;
    let accounts = db.table_async::<u32, i64>("accounts").await?;
    db.transact_async(async |tx| (0..ACCOUNTS).try_for_each(|id| tx.put(&accounts, &id, &100)))
        .await?;

    let mut tasks = tokio::task::JoinSet::new();
    for transfer in 0..1000 {
        let db = db.clone();
        let accounts = accounts.clone();
        let from = transfer % ACCOUNTS;
        let to = (7 * transfer + 1) % ACCOUNTS;
        tasks.spawn(async move {
            db.transact_async(async |tx| {
                let both = [accounts.key(&from).for_update(), accounts.key(&to).for_update()];
                let [payer, payee] = tx.get_many(both).await?;
                tx.put(&accounts, &from, &(payer.unwrap_or(0) - 5))?;
                tx.put(&accounts, &to, &(payee.unwrap_or(0) + 5))
            })
            .await
        });
    }
    tasks.join_all().await.into_iter().collect::<pandora::Result<()>>()?;

    let rows = db.transact_async(async |tx| tx.range(&accounts, ..).collect().await).await?;
    let total: i64 = rows.iter().map(|(_, balance)| balance).sum();
    println!("{total} in {} accounts after {} conflicts", rows.len(), db.stats().conflicts);
    assert_eq!(total, 100 * i64::from(ACCOUNTS));
    Ok(())
}
