// Links the keys that rows moved between, which else look like unrelated deletes, inserts and updates.
//
// The script takes linked rows back together or not at all. Else a row would be lost, or come back beside a later version of itself.
import { versionFollower } from './heap.mjs'
import { batches, run, select } from './wire.mjs'

/**
 * @typedef {import('./wire.mjs').Postgres} Postgres
 *
 * @typedef {object} Compared A table whose rows may differ.
 * @property {number} number Its number in the script.
 * @property {string} versions The temporary table with its old and new rows.
 * @property {import('./undo-tables.mjs').Columns} columns
 * @property {string | undefined} path The later state's file, unless the table was rewritten.
 */

const ROWS_PER_INSERT = 5000

/** Numbers a key of a table. If two keys get one number, more rows are linked than need be. @param {number} table @param {string} key */
export const keyId = (table, key) => `('x' || left(md5('${table}' || ${key}), 13))::bit(52)::bigint`

/** Disjoint sets of keys. */
class Groups {
  /** @type {Map<number, number>} */
  parents = new Map()

  /** @param {number} key */
  find(key) {
    for (let parent = this.parents.get(key) ?? key; parent !== key; parent = this.parents.get(key) ?? key) {
      const grandparent = this.parents.get(parent) ?? parent
      this.parents.set(key, grandparent)
      key = grandparent
    }
    return key
  }

  /** @param {Postgres} pg @param {string} pairs A query for pairs of keys that belong together. */
  async join(pg, pairs) {
    for await (const rows of batches(pg, pairs)) {
      for (const row of rows) {
        const [a, b] = row.map((key) => this.find(Number(key)))
        this.parents.set(a, b).set(b, b)
      }
    }
  }

  /** @param {Postgres} pg @param {string} table */
  async save(pg, table) {
    const rows = []
    const flush = (/** @type {string[]} */ some) => run(pg, `INSERT INTO ${table} VALUES ${some}`)
    for (const key of this.parents.keys()) {
      if (rows.push(`(${key}, '${this.find(key).toString(36)}')`) === ROWS_PER_INSERT) await flush(rows.splice(0))
    }
    if (rows.length > 0) await flush(rows)
  }
}

/**
 * Adds to `loose_ends` the old rows that no trace leads from, and the new ones that none leads to. A row that is the same
 * on both sides is left out. Postgres does not record where a row went in another partition: `rest` is for guessing that.
 * @param {Compared} compared
 */
function noteLooseEnds({ number, versions, columns: { shared, key } }) {
  const all = shared.map(({ became }, at) => ({ ...became, at })).sort((a, b) => (a.name < b.name ? -1 : 1))
  const hashOf = (/** @type {typeof all} */ some) => `md5(array_to_json(ARRAY[${some.map((it) => `body::json -> ${it.at}`)}]::json[])::text)`
  const outsideKey = key.length > 0 ? all.filter((it) => !key.includes(it.name)) : []
  const staying = all.filter((it) => !it.choosesPartition)
  const restOfKey = staying.filter((it) => key.includes(it.name))
  const rest = staying.length < all.length ? hashOf(restOfKey.length > 0 ? restOfKey : staying) : 'NULL'
  return `
    WITH loose AS NOT MATERIALIZED (
      SELECT is_old, key, body, md5(body) hash, s.new fate FROM ${versions} v LEFT JOIN pg_temp.steps s ON is_old AND s.old = place
      WHERE NOT EXISTS (SELECT FROM pg_temp.updates u WHERE v.is_old AND u.old = v.place)
        AND NOT EXISTS (SELECT FROM pg_temp.updates u WHERE NOT v.is_old AND u.new = v.place)
    ), unbalanced AS MATERIALIZED (
      SELECT hash, sum(CASE WHEN is_old THEN 1 ELSE -1 END) lost FROM loose GROUP BY hash
      HAVING sum(CASE WHEN is_old THEN 1 ELSE -1 END) <> 0 OR bool_or(fate = 'moved'))
    INSERT INTO pg_temp.loose_ends SELECT ${keyId(number, 'key')}, is_old, fate, ${outsideKey.length > 0 ? hashOf(outsideKey) : 'NULL'}, ${rest}
    FROM loose JOIN unbalanced USING (hash) WHERE CASE WHEN is_old THEN lost >= 0 ELSE lost <= 0 END`
}

/**
 * Links the keys that a trace leads between, and notes the loose ends.
 * @param {Postgres} pg @param {Compared} compared @param {Groups} groups @param {(xid: number) => boolean} differs
 */
async function followTraces(pg, compared, groups, differs) {
  const { number, versions, path } = compared
  await run(pg, 'CREATE TEMP TABLE steps (old text, new text)')
  if (path !== undefined) {
    const follow = versionFollower(path, differs)
    for await (const rows of batches(pg, `SELECT place, writer FROM ${versions} WHERE is_old`)) {
      const steps = rows.map(([place, writer]) => [place, follow(place, Number(writer))]).filter(([, next]) => next)
      if (steps.length > 0) await run(pg, `INSERT INTO pg_temp.steps VALUES ${steps.map(([place, next]) => `('${place}', '${next}')`)}`)
    }
  }
  await run(pg, `ANALYZE pg_temp.steps;
    CREATE TEMP TABLE updates AS SELECT old, new, ${keyId(number, 'o.key')} old_key, ${keyId(number, 'n.key')} new_key
      FROM pg_temp.steps JOIN ${versions} o ON o.place = old AND o.is_old JOIN ${versions} n ON n.place = new AND NOT n.is_old;
    ANALYZE pg_temp.updates; ${noteLooseEnds(compared)}`)
  await groups.join(pg, 'SELECT old_key, new_key FROM pg_temp.updates WHERE old_key <> new_key')
  await run(pg, 'DROP TABLE pg_temp.steps, pg_temp.updates')
}

/** A key that one row is known to have left, and that another took, is a group even on its own. */
const REUSED_KEYS = `SELECT key_id, key_id FROM pg_temp.loose_ends GROUP BY key_id
  HAVING bool_or(fate IN ('deleted', 'moved')) AND bool_or(NOT is_old)`

/** The ways to match rows that left a partition, best first. Ends that only a guess has matched stay loose, so that the script can warn. */
const PARTITION_MATCHES = [
  { by: "CASE WHEN fate = 'moved' OR NOT is_old THEN rest || coalesce(contents, '') END", isGuess: false },
  { by: "CASE WHEN fate = 'moved' OR NOT is_old THEN rest END", isGuess: true },
]

/**
 * Matches an old and a new loose end that alone have their values outside the key. Such pairs form chains of keys. A chain
 * counts only if a row is known to have left one of its keys, or one was gained or lost: `SET n = n - 1` makes chains too.
 * @param {Postgres} pg @param {Groups} groups
 */
async function matchByContents(pg, groups) {
  await run(pg, `CREATE TEMP TABLE chains (key_id bigint, chain text);
    CREATE TEMP TABLE pairs AS SELECT contents, min(key_id) one_key, max(key_id) other_key FROM pg_temp.loose_ends
      WHERE contents IS NOT NULL GROUP BY contents HAVING count(*) = 2 AND bool_or(is_old) AND bool_or(NOT is_old)`)
  const pairs = 'SELECT one_key, other_key FROM pg_temp.pairs'
  const chains = new Groups()
  await chains.join(pg, pairs)
  await chains.save(pg, 'pg_temp.chains')
  await run(pg, `ANALYZE pg_temp.loose_ends, pg_temp.pairs, pg_temp.chains;
    CREATE TEMP TABLE shifts AS SELECT DISTINCT chain FROM pg_temp.chains JOIN pg_temp.loose_ends USING (key_id)
      GROUP BY chain, key_id HAVING count(*) = 1 OR bool_or(fate IN ('deleted', 'moved'));
    ANALYZE pg_temp.shifts;
    DELETE FROM pg_temp.pairs USING pg_temp.chains c WHERE key_id = one_key AND NOT EXISTS (SELECT FROM pg_temp.shifts s WHERE s.chain = c.chain);
    DELETE FROM pg_temp.loose_ends WHERE contents IN (SELECT contents FROM pg_temp.pairs)`)
  await groups.join(pg, pairs)
  await run(pg, 'DROP TABLE pg_temp.pairs, pg_temp.chains, pg_temp.shifts')
}

/** @param {Postgres} pg @param {Groups} groups */
async function matchLooseEnds(pg, groups) {
  await groups.join(pg, REUSED_KEYS)
  for (const { by, isGuess } of PARTITION_MATCHES) {
    const matches = `(SELECT ${by} shared, min(key_id) first_key FROM pg_temp.loose_ends GROUP BY 1
      HAVING bool_or(is_old) AND bool_or(NOT is_old) AND min(key_id) <> max(key_id)) matches`
    await run(pg, 'ANALYZE pg_temp.loose_ends')
    await groups.join(pg, `SELECT key_id, first_key FROM pg_temp.loose_ends JOIN ${matches} ON shared = ${by}`)
    if (!isGuess) await run(pg, `DELETE FROM pg_temp.loose_ends USING ${matches} WHERE shared = ${by}`)
  }
  await matchByContents(pg, groups)
}

/**
 * Makes the temporary tables `links` and `loose_ends`, for one table or for the partitions of one. Returns whether each has rows.
 * @param {Postgres} pg @param {Compared[]} family @param {(xid: number) => boolean} differs
 */
export async function findLinks(pg, family, differs) {
  await run(pg, `CREATE TEMP TABLE links (key_id bigint, link text);
    CREATE TEMP TABLE loose_ends (key_id bigint, is_old boolean, fate text, contents text COLLATE "C", rest text COLLATE "C")`)
  const hasBothSides = async (/** @type {string[]} */ tables) => {
    const has = (/** @type {string} */ side) => tables.map((it) => `EXISTS (SELECT FROM ${it} WHERE ${side})`).join(' OR ')
    return (await select(pg, `SELECT (${has('is_old')}) AND (${has('NOT is_old')})`))[0][0] === 't'
  }
  const groups = new Groups()
  if (await hasBothSides(family.map((it) => it.versions))) {
    for (const compared of family) await followTraces(pg, compared, groups, differs)
  }
  if (await hasBothSides(['pg_temp.loose_ends'])) await matchLooseEnds(pg, groups)
  await groups.save(pg, 'pg_temp.links')
  await run(pg, 'ANALYZE pg_temp.links, pg_temp.loose_ends')
  return { hasLinks: groups.parents.size > 0, hasLooseEnds: await hasBothSides(['pg_temp.loose_ends']) }
}
