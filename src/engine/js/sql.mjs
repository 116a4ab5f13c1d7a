// Writes SQL in which names and values stay text.
import { emit } from './replies.mjs'

/** With these, a value prints as text that reads back as the same value. */
const SETTINGS = [
  "client_encoding = 'UTF8'",
  'standard_conforming_strings = on',
  "DateStyle = 'ISO, YMD'",
  'IntervalStyle = postgres',
  "TimeZone = 'UTC'",
  'extra_float_digits = 3',
  'bytea_output = hex',
  'xmloption = content',
  'check_function_bodies = off',
  'row_security = off',
  'statement_timeout = 0',
].map((setting) => `SET LOCAL ${setting};\n`).join('')

/** Starts a script. The app's functions may name tables without a schema, and constraints may call them. */
export const BEGIN_SCRIPT = `BEGIN;\n${SETTINGS}SET LOCAL search_path = pg_catalog, public;\n`

/**
 * Starts reading a copy: every name prints with its schema, and no event trigger fires. Making a temporary table clears
 * away those that the app had when it was backed up.
 */
export const BEGIN_READING = `BEGIN; ${SETTINGS} SET LOCAL search_path = pg_catalog;
  SET LOCAL session_replication_role = replica; CREATE TEMP TABLE leftovers (); DISCARD TEMP`

const NEEDS_ESCAPE = /[\\\p{Cc}]/u
/** @type {Record<string, string>} */
const ESCAPES = { '\\': '\\\\', '\n': '\\n', '\r': '\\r', '\t': '\\t' }

/** @param {string} text */
const escapeControls = (text) =>
  text.replace(/[\\\p{Cc}]/gu, (it) => ESCAPES[it] ?? `\\u${it.charCodeAt(0).toString(16).padStart(4, '0')}`)

/** A constant on one line. @param {string | null} value */
export function literal(value) {
  if (value === null) return 'NULL'
  const quoted = `'${value.replaceAll("'", "''")}'`
  return NEEDS_ESCAPE.test(value) ? `E${escapeControls(quoted)}` : quoted
}

/** @param {(string | null)[]} values */
export const textArray = (values) => (values.length === 0 ? "'{}'" : `ARRAY[${values.map(literal).join(', ')}]`)

/** A constant that holds SQL, left readable. @param {string} text */
export function dollarQuoted(text) {
  let tag = 'sql'
  while (text.includes(`$${tag}`)) tag += '_'
  return `$${tag}$${text}$${tag}$`
}

/** @param {string} text */
export const comment = (text) => `-- ${escapeControls(text)}\n`

/** Sends the next piece of the script. @param {string} sql */
export const write = (sql) => emit({ sql })
