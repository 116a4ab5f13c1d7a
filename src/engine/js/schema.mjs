// A database's objects, each with the SQL that creates it, in an order in which they can be created.
import { DEFINITIONS, FIRST_USER_OID, PROPERTIES } from './definitions.mjs'
import { Failure } from './replies.mjs'
import { select } from './wire.mjs'

/**
 * @typedef {import('./wire.mjs').Postgres} Postgres
 *
 * @typedef {object} SchemaObject
 * @property {string} id Its catalog and OID, which a rename keeps.
 * @property {string} kind One of `DEFINITIONS`, or `unsupported`.
 * @property {string} type What Postgres calls its kind.
 * @property {string} identity Its name in SQL.
 * @property {string} label Its type and identity, which no other object has.
 * @property {[string, string[], string[]]} address The arguments of `pg_get_object_address`.
 * @property {string} sql Empty if its kind is `unsupported`.
 * @property {string} properties The statements that then set its owner, privileges and comments.
 * @property {string | undefined} table The id of the table or view that it is, or is a part of.
 * @property {boolean} afterRows Whether a dump creates it after the rows.
 * @property {Set<SchemaObject>} needs
 */

const PUBLIC_SCHEMA = 2200
/** Dependencies by which an object is made along with another: internal, of an extension, and of a partitioned table. */
const MADE_WITH = ['i', 'e', 'P']

export const relationId = (/** @type {string} */ oid) => `pg_class/${oid}`

/** @param {string} catalog @param {string} oid */
const identify = (catalog, oid) => `
  LATERAL pg_identify_object(${catalog}, ${oid}, 0) named,
  LATERAL (SELECT json_build_array(type, object_names, object_args) address FROM pg_identify_object_as_address(${catalog}, ${oid}, 0)) place`

/** @param {Postgres} pg @param {import('./definitions.mjs').Definition} definition @returns {Promise<SchemaObject[]>} */
async function readKind(pg, { kind, catalog, query, afterRows = false }) {
  const rows = await select(pg, `
    SELECT oid, sql, relation, type, identity, address
    FROM (SELECT * FROM (${query}) every(oid, sql, relation)
      WHERE (oid >= ${FIRST_USER_OID} ${kind === 'schema' ? `OR oid = ${PUBLIC_SCHEMA}` : ''}) AND oid NOT IN (
        SELECT objid FROM pg_depend WHERE classid = '${catalog}'::regclass AND deptype IN ('i', 'e')
          AND (refclassid, refobjid) <> (classid, objid)) OFFSET 0) own, ${identify(`'${catalog}'::regclass`, 'oid')}
    ORDER BY identity`)
  return rows.map(([oid, sql, relation, ownType, identity, place]) => {
    const isAttachment = kind === 'attachment'
    const [id, type] = isAttachment ? [`pg_inherits/${oid}`, 'attachment of'] : [`${catalog}/${oid}`, ownType]
    const [, names, args] = JSON.parse(place)
    const table = relation === '0' ? undefined : relationId(relation)
    const [label, needs] = [`${type} ${identity}`, new Set()]
    return { id, kind, type, identity, label, address: [type, names, args], sql, properties: '', table, afterRows, needs }
  })
}

/** Who depends on whom, and how. @param {Postgres} pg */
const readDependencies = (pg) => select(pg, `
  SELECT classid::regclass || '/' || objid, refclassid::regclass || '/' || refobjid,
    CASE WHEN classid = 'pg_attrdef'::regclass AND deptype = 'a' THEN 'i'
      WHEN deptype = 'a' AND objid IN (SELECT oid FROM pg_constraint WHERE contype = 'n' AND classid = tableoid) THEN 'i'
      WHEN deptype = 'a' AND (refclassid, refobjid) IN (SELECT classid, objid FROM pg_depend WHERE deptype = 'e') THEN 'e'
      ELSE deptype END
  FROM pg_depend d WHERE objid >= ${FIRST_USER_OID} AND deptype <> 'S' AND (refclassid, refobjid) <> (classid, objid)
    AND NOT (classid = 'pg_class'::regclass AND refclassid = classid AND deptype IN ('a', 'n')
      AND objid IN (SELECT oid FROM pg_class WHERE relkind IN ('r', 'p', 'S')))
  UNION ALL SELECT 'pg_class/' || refobjid, 'pg_class/' || objid, 'n' FROM pg_depend JOIN pg_sequence ON seqrelid = objid
  WHERE classid = 'pg_class'::regclass AND deptype = 'a'
  UNION ALL SELECT 'pg_class/' || indexrelid, 'pg_class/' || indrelid, 'i' FROM pg_index JOIN pg_class ON oid = indrelid
  WHERE relkind = 't' AND oid >= ${FIRST_USER_OID}
  UNION ALL SELECT 'pg_inherits/' || inhrelid, 'pg_class/' || unnest(ARRAY[inhrelid, inhparent]), 'n'
  FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE relkind IN ('r', 'p')
  UNION ALL SELECT 'pg_namespace/' || oid, 'pg_namespace/0', 'i' FROM pg_namespace WHERE nspname ~ '^pg_(toast_)?temp_'
  UNION ALL SELECT classid::regclass || '/' || objid, 'pg_authid/' || refobjid, 'n' FROM pg_shdepend
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND objid >= ${FIRST_USER_OID}
    AND classid <> 'pg_largeobject'::regclass`)

/** An object that no query of `DEFINITIONS` prints. @param {Postgres} pg @param {string} id @returns {Promise<SchemaObject>} */
async function readUnsupported(pg, id) {
  const [catalog, oid] = id.split('/')
  const [[type, identity]] = await select(pg, `SELECT type, identity FROM pg_identify_object('${catalog}'::regclass, ${oid}, 0)`)
  const [label, needs] = [`${type} ${identity}`, new Set()]
  const blank = { sql: '', properties: '', table: undefined, afterRows: true }
  return { id, kind: 'unsupported', type, identity, label, address: [type, [], []], needs, ...blank }
}

/** Every object of the user's. It needs `BEGIN_READING`. @param {Postgres} pg */
export async function readSchema(pg) {
  /** @type {Map<string, SchemaObject>} */
  const objects = new Map()
  for (const definition of DEFINITIONS) {
    for (const object of await readKind(pg, definition)) objects.set(object.id, object)
  }
  const dependencies = await readDependencies(pg)
  // The indexes and constraints of an extension's own tables come with it.
  for (const [id] of dependencies.filter(([, , how]) => how === 'e')) objects.delete(id)
  const makers = new Map(dependencies.filter(([, , how]) => MADE_WITH.includes(how)).map(([id, maker]) => [id, maker]))
  /** @type {(id: string) => string} */
  const makerOf = (id) => (objects.has(id) || !makers.has(id) ? id : makerOf(makers.get(id) ?? id))

  const standalone = await select(pg, `SELECT tableoid::regclass || '/' || oid FROM pg_publication
    UNION ALL SELECT tableoid::regclass || '/' || oid FROM pg_foreign_data_wrapper`)
  for (const [id] of [...dependencies, ...standalone]) {
    if (!objects.has(id) && !makers.has(id)) objects.set(id, await readUnsupported(pg, id))
  }
  for (const [id, neededId, how] of dependencies) {
    const [object, needed] = [objects.get(makerOf(id)), objects.get(makerOf(neededId))]
    const isMadeByItself = object?.id !== id && ['extension', 'foreign key', 'trigger'].includes(object?.kind ?? '')
    if (object && needed && object !== needed && how !== 'P' && !isMadeByItself) object.needs.add(needed)
  }
  for (const [catalog, oid, statement] of await select(pg, PROPERTIES)) {
    const object = objects.get(makerOf(`${catalog}/${oid}`))
    const isOwn = object?.id === `${catalog}/${oid}` || (['pg_class', 'pg_type'].includes(catalog) && object?.kind !== 'extension')
    if (object && isOwn) object.properties += `\n${statement}`
  }
  return [...objects.values()]
}

/**
 * These objects and all that they need, each after what it needs.
 * @param {SchemaObject[]} wanted
 * @param {(object: SchemaObject) => boolean} exists Those that are there already, and so are left out.
 */
export function inCreationOrder(wanted, exists = () => false) {
  /** @type {Set<SchemaObject>} */
  const ordered = new Set()
  /** @param {SchemaObject} object @param {SchemaObject[]} path */
  function visit(object, path) {
    if (ordered.has(object) || exists(object)) return
    if (path.includes(object)) {
      const cycle = path.slice(path.indexOf(object)).map((it) => it.label).join(' and the ')
      throw new Failure('statement', `the ${cycle} need each other, so no order creates them; run pg_dump on \`archiver open\``)
    }
    for (const needed of object.needs) visit(needed, [...path, object])
    ordered.add(object)
  }
  for (const object of wanted) visit(object, [])
  return [...ordered]
}
