// A bank on plain PGlite. Each line of input is a request, and each line of output its answer.
import { writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { createInterface } from 'node:readline'
import { setImmediate } from 'node:timers/promises'

const fromApp = createRequire(`${process.argv[2]}/`)
const { PGlite } = fromApp('@electric-sql/pglite')
const { amcheck } = fromApp('@electric-sql/pglite/contrib/amcheck')

const ACCOUNTS = 5000
const SCHEMA = `
  CREATE EXTENSION amcheck;
  CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL, filler text);
  CREATE TABLE transfers (id int PRIMARY KEY, payer int, payee int, amount int);
  CREATE TABLE queue (transfer int PRIMARY KEY, body text);
  CREATE INDEX ON accounts (balance);
  INSERT INTO accounts SELECT n, 0, repeat(md5(n::text), 15) FROM generate_series(1, ${ACCOUNTS}) n`

let pg
let committed = 0
let working

const one = async (sql) => (await pg.query(sql)).rows[0]

/** What the other tables hold follows from the number of the last transfer, so that an audit can tell. */
async function transfer() {
  const id = committed + 1
  const [payer, payee] = [(id * 7919) % ACCOUNTS + 1, (id * 104729) % ACCOUNTS + 1]
  await pg.exec(`BEGIN;
    UPDATE accounts SET balance = balance - ${id} WHERE id = ${payer};
    UPDATE accounts SET balance = balance + ${id} WHERE id = ${payee};
    INSERT INTO transfers VALUES (${id}, ${payer}, ${payee}, ${id});
    ${id % 17 === 0 ? 'TRUNCATE queue;' : ''}
    INSERT INTO queue VALUES (${id}, repeat('x', 1500));
    ${id % 10 === 0 ? `
      DROP TABLE IF EXISTS report_${Math.max(id - 20, 0)};
      CREATE TABLE report_${id} AS SELECT * FROM accounts WHERE id <= 1000;
      CREATE INDEX ON report_${id} (balance);` : ''}
    COMMIT`)
  committed = id
  if (id % 45 === 0) await pg.exec('VACUUM accounts')
  if (id % 23 === 0) await pg.exec('CHECKPOINT')
}

async function audit() {
  await pg.exec(`
    SELECT bt_index_parent_check(c.oid, true) FROM pg_class c JOIN pg_am a ON a.oid = relam
    WHERE amname = 'btree' AND relkind = 'i' AND relpersistence = 'p'`)
  const found = await one(`SELECT
    (SELECT count(*)::int FROM pg_class c, verify_heapam(c.oid) WHERE relkind IN ('r', 't') AND relpersistence = 'p') AS corrupt,
    (SELECT count(*)::int FROM transfers) AS transfers,
    (SELECT coalesce(max(id), 0) FROM transfers) AS last,
    (SELECT count(*)::int FROM queue) AS queued,
    (SELECT count(*)::int FROM accounts) AS accounts,
    (SELECT count(*)::int FROM accounts a LEFT JOIN (
      SELECT id, sum(amount) AS total FROM (SELECT payee AS id, amount FROM transfers UNION ALL SELECT payer, -amount FROM transfers) t GROUP BY id
    ) t USING (id) WHERE balance <> coalesce(total, 0)) AS unbalanced`)
  const { last } = found
  const queued = last < 17 ? last : (last % 17) + 1
  const expected = { corrupt: 0, transfers: last, last, queued, accounts: ACCOUNTS, unbalanced: 0 }
  if (JSON.stringify(found) !== JSON.stringify(expected)) throw new Error(`the audit found ${JSON.stringify(found)}`)
  const reports = [last - (last % 10) - 10, last - (last % 10)].filter((id) => id > 0)
  const { count } = await one("SELECT count(*)::int FROM pg_tables WHERE tablename LIKE 'report%'")
  if (count !== reports.length) throw new Error(`there are ${count} reports after transfer ${last}`)
  for (const id of reports) {
    const { rows } = await one(`SELECT count(*)::int AS rows FROM report_${id}`)
    if (rows !== 1000) throw new Error(`report_${id} has ${rows} rows`)
  }
  return last
}

const requests = {
  async open(dataDir) {
    pg = await PGlite.create({ dataDir, extensions: { amcheck } })
    if (!(await one("SELECT to_regclass('accounts') AS it")).it) await pg.exec(SCHEMA)
    committed = (await one('SELECT coalesce(max(id), 0) AS id FROM transfers')).id
  },
  close: () => pg.close(),
  sql: async (sql) => (await pg.exec(sql)).at(-1).rows,
  committed: () => committed,
  async transfer(count) {
    for (let done = 0; done < count; done++) await transfer()
    return committed
  },
  async work(isOn) {
    const wasOn = working
    working = isOn
    if (isOn && !wasOn) (async () => { while (working) await transfer().then(() => setImmediate()) })()
  },
  async dump([path, compression]) {
    writeFileSync(path, Buffer.from(await (await pg.dumpDataDir(compression)).arrayBuffer()))
  },
  /** Boots a restored datadir, checks it, and gives the number of its last transfer. */
  async audit(dataDir) {
    pg = await PGlite.create({ dataDir, extensions: { amcheck } })
    return audit().finally(() => pg.close())
  },
}

async function main() {
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, argument] = JSON.parse(line)
    console.log(JSON.stringify({ answer: await requests[name](argument) }))
  }
  process.exit(0)
}

main().catch((error) => {
  console.error(error.message ?? error)
  process.exit(1)
})
