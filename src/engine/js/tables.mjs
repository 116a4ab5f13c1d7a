// The user's tables and sequences, as far as reading their contents needs them.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { FIRST_USER_OID } from './definitions.mjs'
import { Failure } from './replies.mjs'
import { relationId } from './schema.mjs'
import { select } from './wire.mjs'

/**
 * @typedef {import('./wire.mjs').Postgres} Postgres
 *
 * @typedef {object} TableColumn
 * @property {number} number
 * @property {string} name
 * @property {string} quoted
 * @property {string} type As SQL spells it, with its modifier.
 * @property {boolean} isGenerated
 * @property {boolean} isNotNull
 * @property {boolean} hasDefault
 * @property {boolean} choosesPartition Whether it is in the partition key of a table that this is a partition of.
 *
 * @typedef {object} Table
 * @property {string} id As in `SchemaObject`.
 * @property {string} name Its name in SQL.
 * @property {string[]} spellings The ways in which a user may name it, those with the schema first.
 * @property {string | null} file Its rows' file in the datadir. A partitioned table has none.
 * @property {boolean} isUnlogged
 * @property {boolean} isOfExtension
 * @property {string | null} userRows For an extension's table, the clause that selects the rows that it does not make itself.
 * @property {string[]} ancestors The ids of the tables that it is a partition of, or inherits from.
 * @property {string | null} partitionRoot The name of the topmost table that it is a partition of.
 * @property {TableColumn[]} columns
 * @property {string[]} key The columns of its primary key, or else of a unique index that allows no NULL.
 */

/** @param {Postgres} pg @returns {Promise<Table[]>} */
export async function readTables(pg) {
  const rows = await select(pg, `
    SELECT c.oid, json_build_object('name', c.oid::regclass::text, 'file', pg_relation_filepath(c.oid), 'isUnlogged', relpersistence = 'u',
      'spellings', ARRAY[c.oid::regclass::text, nspname || '.' || relname, quote_ident(relname), relname::text],
      'isOfExtension', EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e'),
      'userRows', (SELECT extcondition[array_position(extconfig, c.oid)] FROM pg_extension WHERE c.oid = ANY (extconfig)),
      'ancestors', ARRAY(WITH RECURSIVE line(id) AS (SELECT c.oid UNION SELECT inhparent FROM pg_inherits JOIN line ON inhrelid = id)
        SELECT id::text FROM line),
      'partitionRoot', CASE WHEN relispartition THEN pg_partition_root(c.oid)::text END,
      'columns', ARRAY(SELECT json_build_object('number', attnum, 'name', attname, 'quoted', quote_ident(attname),
          'type', format_type(atttypid, atttypmod), 'isGenerated', attgenerated <> '', 'isNotNull', attnotnull,
          'hasDefault', atthasdef OR attidentity <> '', 'choosesPartition', relispartition AND attname IN (
            SELECT k.attname FROM pg_partition_ancestors(c.oid), pg_attribute k JOIN pg_depend
              ON (classid, objid, objsubid, refobjid, deptype) = (c.tableoid, k.attrelid, k.attnum, k.attrelid, 'i') WHERE k.attrelid = relid))
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
      'key', coalesce((SELECT array_agg(attname) FROM pg_index, unnest(indkey[:indnkeyatts - 1]) part
        LEFT JOIN pg_attribute ON attrelid = c.oid AND attnum = part
        WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL GROUP BY indexrelid, indisprimary
        HAVING bool_and(attnotnull IS TRUE) ORDER BY indisprimary DESC, indexrelid LIMIT 1), '{}'))
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND c.oid >= ${FIRST_USER_OID} ORDER BY nspname, relname`)
  return rows.map(([oid, json]) => {
    const table = JSON.parse(json)
    return { ...table, id: relationId(oid), ancestors: table.ancestors.map(relationId) }
  })
}

/**
 * The tables that the user named, with their partitions and children.
 * @param {Table[]} tables @param {string[]} names @param {import('./schema.mjs').SchemaObject[]} schema
 */
export function chooseTables(tables, names, schema) {
  const chosen = names.flatMap((name) => {
    const exact = tables.filter((it) => it.name === name)
    const found = exact.length > 0 ? exact : tables.filter((it) => it.spellings.includes(name))
    const distinct = (/** @type {Table[]} */ some) => [...new Set(some.map((it) => it.name))]
    if (distinct(found).length > 1) {
      throw new Failure('usage', `more than one table is called ${name}; choose from ${distinct(found).join(', ')}`)
    }
    if (found.length > 0) return found.map((it) => it.id)
    const view = schema.find((it) => it.kind === 'view' && [it.identity, it.address[1].join('.'), it.address[1][1]].includes(name))
    if (view) throw new Failure('usage', `${name} is a ${view.type}, and --table takes tables; name those that it reads from`)
    const all = distinct(tables)
    const others = all.length === 0 ? 'none' : all.slice(0, 20).join(', ') + (all.length > 20 ? ', ...' : '')
    throw new Failure('usage', `there is no table ${name}; the database has ${others}`)
  })
  return tables.filter((table) => [table.id, ...table.ancestors].some((id) => chosen.includes(id)))
}

const SEQUENCE_VALUES_LOGGED = 32n

/** Each sequence's position, and the id of the table that owns it. @param {Postgres} pg */
export async function readSequences(pg) {
  const sequences = []
  for (const [oid, name, increment, cache, file, owner] of await select(pg, `
    SELECT seqrelid, seqrelid::regclass, seqincrement, seqcache, pg_relation_filepath(seqrelid), (SELECT refobjid FROM pg_depend
      WHERE classid = 'pg_class'::regclass AND objid = seqrelid AND refclassid = classid AND deptype IN ('a', 'i'))
    FROM pg_sequence JOIN pg_class ON oid = seqrelid WHERE relpersistence <> 't' ORDER BY seqrelid::regclass::text`)) {
    const [[value, called]] = await select(pg, `SELECT last_value, is_called FROM ${name}`)
    const isCalled = called === 't'
    const step = BigInt(increment)
    /** It grows as the sequence is used, whichever way that counts. */
    const progress = (BigInt(value) + (isCalled ? step : 0n)) * (step < 0n ? -1n : 1n)
    /** Postgres logs values before it hands them out, so after recovery a sequence is up to this far ahead of the app's. */
    const lead = (SEQUENCE_VALUES_LOGGED + BigInt(cache) - 1n) * (step < 0n ? -step : step)
    sequences.push({ id: relationId(oid), name, file, value, isCalled, progress, lead, table: relationId(owner) })
  }
  return sequences
}

/**
 * The other databases, each with the files of the user's tables and indexes. This boots none of them.
 * @param {import('./cluster.mjs').Cluster} cluster
 */
export async function otherDatabases({ pg, datadir }) {
  const rows = await select(pg, 'SELECT oid, datname FROM pg_database WHERE datallowconn AND datname <> current_database()')
  return rows.map(([oid, name]) => {
    const files = readdirSync(join(datadir, 'base', oid)).filter((file) => /^[\d.]+$/.test(file) && parseInt(file) >= FIRST_USER_OID)
    return { name, files: files.sort().map((file) => join('base', oid, file)) }
  })
}
