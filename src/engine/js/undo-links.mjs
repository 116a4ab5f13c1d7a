// Links a row that seems deleted to the one that seems inserted, where both are one row whose key or partition was updated.
//
// The script takes linked rows back together or not at all. Else the old row would come back beside a later version of itself.
import { versionFollower } from './heap.mjs'
import { literal } from './sql.mjs'
import { batches, run, select } from './wire.mjs'

/** @typedef {import('./undo-tables.mjs').Columns} Columns */

/** The keys that have more or fewer rows than before. */
const UNBALANCED = `SELECT key, sum(CASE WHEN is_old THEN 1 ELSE -1 END) lost FROM pg_temp.versions GROUP BY key
  HAVING count(*) <> 2 * count(*) FILTER (WHERE is_old)`

/** Goes back from each key that no row left, so that `SET id = id + 1` links all of its rows. @param {number} number */
const linkUpdates = (number) => `
  CREATE TEMP TABLE moves AS SELECT DISTINCT md5(s.key) old_key, md5(v.key) new_key
    FROM pg_temp.successors s JOIN pg_temp.versions v ON v.place = s.place AND NOT v.is_old AND v.key <> s.key;
  CREATE INDEX ON pg_temp.moves (new_key); ANALYZE pg_temp.moves;
  INSERT INTO pg_temp.links WITH RECURSIVE path(key, last_key) AS (
      SELECT new_key, new_key FROM pg_temp.moves m WHERE NOT EXISTS (SELECT FROM pg_temp.moves WHERE old_key = m.new_key)
      UNION SELECT old_key, last_key FROM path JOIN pg_temp.moves ON new_key = key)
    SELECT key, '${number}:' || dense_rank() OVER (ORDER BY min(last_key)) FROM path GROUP BY key;
  DROP TABLE pg_temp.moves`

/**
 * Postgres does not record where such a row went. It is taken to be the new one with the rest of its key, or if the key has
 * no rest, with the same values.
 * @param {string} root @param {Columns} columns
 */
function linkPartitions(root, { shared, key }) {
  const others = shared.map(({ became }, at) => ({ ...became, at })).filter((it) => !it.choosesPartition)
  const ofKey = others.filter((it) => key.includes(it.name))
  const fields = (ofKey.length > 0 ? ofKey : others).sort((a, b) => (a.name < b.name ? -1 : 1)).map((it) => `body::json -> ${it.at}`)
  return `INSERT INTO pg_temp.links
    SELECT md5(key), min(left(md5(${literal(root)} || array_to_json(ARRAY[${fields}]::json[])), 16))
    FROM pg_temp.versions v JOIN (${UNBALANCED}) unbalanced USING (key)
      LEFT JOIN (SELECT DISTINCT key, true has_moved FROM pg_temp.successors WHERE place = 'moved') moved USING (key)
    WHERE CASE WHEN is_old THEN lost > 0 AND has_moved ELSE lost < 0 END
      AND NOT EXISTS (SELECT FROM pg_temp.links l WHERE l.key_hash = md5(v.key)) GROUP BY key`
}

/**
 * Fills the temporary table `links` from `versions`. Returns whether there may be any.
 * @param {import('./wire.mjs').Postgres} pg
 * @param {{ number: number, table: import('./tables.mjs').Table, columns: Columns }} compared
 * @param {string | undefined} path The later state's file, unless the table was rewritten.
 * @param {(xid: number) => boolean} differs
 */
export async function findLinks(pg, { number, table, columns }, path, differs) {
  await run(pg, 'CREATE TEMP TABLE links (key_hash text COLLATE "C", link text)')
  if (path === undefined && table.partitionRoot === null) return false
  const [[hasLost, hasGained]] = await select(pg, `SELECT bool_or(lost > 0), bool_or(lost < 0) FROM (${UNBALANCED}) unbalanced`)
  if (table.partitionRoot === null && (hasLost !== 't' || hasGained !== 't')) return false

  await run(pg, 'CREATE TEMP TABLE successors (key text COLLATE "C", place text); CREATE TEMP TABLE steps (old text, new text)')
  if (path !== undefined && hasLost === 't') {
    const follow = versionFollower(path, differs)
    for await (const rows of batches(pg, 'SELECT place, writer FROM pg_temp.versions WHERE is_old')) {
      const steps = rows.map(([place, writer]) => [place, follow(place, Number(writer))]).filter(([, next]) => next)
      if (steps.length > 0) await run(pg, `INSERT INTO pg_temp.steps VALUES ${steps.map(([place, next]) => `('${place}', '${next}')`)}`)
    }
    await run(pg, `ANALYZE pg_temp.steps;
      INSERT INTO pg_temp.successors SELECT key, new FROM pg_temp.steps JOIN pg_temp.versions ON place = old AND is_old;
      ANALYZE pg_temp.successors; ${linkUpdates(number)}; ANALYZE pg_temp.links`)
  }
  if (table.partitionRoot !== null) await run(pg, linkPartitions(table.partitionRoot, columns))
  await run(pg, 'DROP TABLE pg_temp.successors, pg_temp.steps; ANALYZE pg_temp.links')
  return true
}
