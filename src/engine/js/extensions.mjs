// Finds the code of an extension among the installed packages.
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { Failure } from './replies.mjs'

/** @typedef {import('@electric-sql/pglite').Extensions} Extensions */

export const PGLITE = '@electric-sql/pglite'

/**
 * From inside the package, its own name means itself, whatever other copies lie around.
 * @param {string} modules
 */
export const requireFrom = (modules) => createRequire(join(modules, PGLITE, 'package.json'))

/**
 * What the first of these modules that exists exports as extensions.
 * @param {string} modules
 * @param {string[]} places
 * @returns {Extensions | undefined}
 */
function load(modules, places) {
  const require = requireFrom(modules)
  for (const place of places) {
    let path
    try {
      path = require.resolve(place)
    } catch {
      continue
    }
    const found = Object.entries(require(path)).filter(([, value]) => typeof value?.setup === 'function')
    if (found.length > 0) return Object.fromEntries(found)
  }
  return undefined
}

/**
 * Looks among PGlite's own extensions, then among its makers' packages. The name may come out of the database, so it
 * cannot choose any other code.
 * @param {string} modules
 * @param {string} name
 */
export function findExtension(modules, name) {
  if (!/^[\w-]+$/.test(name)) return undefined
  const module = name.replace('uuid-ossp', 'uuid_ossp')
  // A package in a directory further up belongs to another PGlite.
  const packages = [`${PGLITE}-${module}`, `${PGLITE}-pg${module}`].filter((it) => existsSync(join(modules, it)))
  return load(modules, [`${PGLITE}/contrib/${module}`, `${PGLITE}/${module}`, ...packages])
}

/**
 * The extensions that the user named, each of which may also be any installed package.
 * @param {string} modules
 * @param {string[]} names
 * @returns {Extensions}
 */
export function chosenExtensions(modules, names) {
  const extensions = {}
  for (const name of names) {
    const found = findExtension(modules, name) ?? load(modules, [name])
    const remedy = `add its package with \`npm install --prefix ${join(modules, '..')} PACKAGE\``
    if (!found) throw new Failure('engine', `it has no extension ${name}; ${remedy}`)
    Object.assign(extensions, found)
  }
  return extensions
}
