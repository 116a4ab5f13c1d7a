// Talks to PGlite in Postgres's wire protocol, which gives every value as the exact text that Postgres printed.

/**
 * @typedef {import('@electric-sql/pglite').PGlite} Postgres
 * @typedef {(string | null)[]} Row
 * @typedef {{ name: string, type: number }} Column
 * @typedef {{ columns?: Column[], rows: Row[], tag: string }} Result
 */

const TEXT = 25
const BATCH_BYTES = 1 << 20
const MAX_BATCH_ROWS = 1000

/** An error that Postgres reported. */
export class SqlError extends Error {
  /** @param {Buffer} body */
  constructor(body) {
    const fields = Object.fromEntries(body.toString().split('\0').map((field) => [field[0], field.slice(1)]))
    super([fields.M, fields.D, fields.H].filter(Boolean).join('; ').replaceAll('\n', ' '))
    /** The SQLSTATE. */
    this.code = fields.C
  }
}

/** @param {string} type @param {...(Buffer | string)} parts */
export function message(type, ...parts) {
  const whole = Buffer.concat([Buffer.from(`${type}....`), ...parts.map((part) => Buffer.from(part))])
  whole.writeInt32BE(whole.length - 1, 1)
  return whole
}

/** Sends one message, and returns those that answer it. @param {Postgres} pg @param {Buffer} request */
export async function exchange(pg, request) {
  // PGlite uses its buffer again, so the answer is copied.
  const answer = Buffer.from(await pg.execProtocolRaw(request, { syncToFs: false }))
  const messages = []
  for (let at = 0; at < answer.length; ) {
    const end = at + 1 + answer.readUInt32BE(at + 1)
    if (end > answer.length) throw new Error('an answer of Postgres is cut short')
    messages.push({ type: String.fromCharCode(answer[at]), bytes: answer.subarray(at, end) })
    at = end
  }
  return messages
}

/** @param {Buffer} body @returns {Column[]} */
function parseColumns(body) {
  let at = 2
  return Array.from({ length: body.readUInt16BE(0) }, () => {
    const end = body.indexOf(0, at)
    const column = { name: body.toString('utf8', at, end), type: body.readUInt32BE(end + 7) }
    at = end + 19
    return column
  })
}

/** @param {Buffer} body @returns {Row} */
function parseRow(body) {
  const row = []
  for (let at = 2; at < body.length; ) {
    const length = body.readInt32BE(at)
    at += 4
    row.push(length < 0 ? null : body.toString('utf8', at, (at += length)))
  }
  return row
}

/** Runs any number of statements. @param {Postgres} pg @param {string} sql @returns {Promise<Result[]>} */
export async function run(pg, sql) {
  const results = []
  /** @type {Result} */
  let result = { rows: [], tag: '' }
  const answers = await exchange(pg, message('Q', sql, '\0'))
  for (const { type, bytes } of answers) {
    const body = bytes.subarray(5)
    if (type === 'E') throw new SqlError(body)
    if (type === 'T') result.columns = parseColumns(body)
    if (type === 'D') result.rows.push(parseRow(body))
    if (type === 'H') result.columns = [{ name: 'copy', type: TEXT }]
    if (type === 'd') result.rows.push([body.toString().replace(/\n$/, '')])
    if (type === 'C') {
      results.push({ ...result, tag: body.toString('utf8', 0, body.length - 1) })
      result = { rows: [], tag: '' }
    }
  }
  if (answers.length === 0 || result.columns) throw new Error('Postgres stopped before it had answered')
  return results
}

/** The rows of the last statement, for a caller that knows where they hold NULL. @param {Postgres} pg @param {string} sql */
export const select = async (pg, sql) => /** @type {string[][]} */ ((await run(pg, sql)).at(-1)?.rows ?? [])

/** A query's rows, about a megabyte at a time. It needs an open transaction. @param {Postgres} pg @param {string} sql */
export async function* batches(pg, sql) {
  await run(pg, `DECLARE batches NO SCROLL CURSOR FOR ${sql}`)
  for (let count = 4; ; ) {
    const rows = await select(pg, `FETCH ${count} FROM batches`)
    if (rows.length > 0) yield rows
    if (rows.length < count) break
    // PGlite keeps a parsed copy of every raw answer until this method is called, here with an empty query.
    await pg.execProtocol(message('Q', '\0'), { syncToFs: false })
    let bytes = 1
    for (const row of rows) for (const value of row) bytes += value?.length ?? 0
    count = Math.min(Math.ceil((count * BATCH_BYTES) / bytes), count * 4, MAX_BATCH_ROWS)
  }
  await run(pg, 'CLOSE batches')
}

/** PGlite cannot wait for more input in the middle of a statement. @param {string} sql */
export const copiesFromClient = (sql) => /(^|;|\*\/|\n)\s*COPY\s[^;']*\sFROM\s+STDIN\b/i.test(sql)
