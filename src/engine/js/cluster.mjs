// A datadir and its databases. PGlite serves one database at a time, so connecting to another boots it again.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { PGLITE, chosenExtensions, findExtension, requireFrom } from './extensions.mjs'
import { Failure, announce, explain, reply } from './replies.mjs'

/**
 * @typedef {import('@electric-sql/pglite').PGlite} Postgres
 * @typedef {import('./main.mjs').Job} Job
 */

/** @param {Postgres} pg @param {string} sql @returns {Promise<string[][]>} */
export async function rowsOf(pg, sql) {
  return /** @type {string[][]} */ ((await pg.query(sql, [], { rowMode: 'array' })).rows)
}

/** @param {Postgres} pg @param {string} sql */
const columnOf = async (pg, sql) => (await rowsOf(pg, sql)).map(([value]) => value)

/**
 * The database to boot first, where one that PGlite may take by default has been dropped.
 * @param {string} datadir
 */
function survivingDatabase(datadir) {
  const exists = (/** @type {number} */ oid) => existsSync(join(datadir, 'base', String(oid)))
  if (exists(1) === exists(5)) return undefined
  return exists(1) ? 'template1' : 'postgres'
}

export class Cluster {
  #job
  #extensions
  /** @type {Postgres | undefined} */
  #pg
  #current = ''
  /** Whether each database that was connected to has tables of the user's. @type {Map<string, boolean>} */
  #hasTables = new Map()
  /** @type {Set<string>} */
  #reportedMissing = new Set()
  /** Those that allow connections: this PGlite's default, `postgres`, `template1`, then by name. @type {string[]} */
  databases = []

  /** @param {Job} job */
  constructor(job) {
    this.#job = job
    this.#extensions = chosenExtensions(job.modules, job.extensions)
  }

  /** Boots Postgres, which replays the WAL. @param {Job} job */
  static async boot(job) {
    const cluster = new Cluster(job)
    const pg = await cluster.#open(job.datadir === null ? undefined : survivingDatabase(job.datadir))
    reply({ booted: (await columnOf(pg, 'SHOW server_version'))[0] })
    cluster.databases = await columnOf(pg, `
      SELECT datname FROM pg_catalog.pg_database WHERE datallowconn AND datconnlimit <> -2
      ORDER BY datname <> current_database(), datname <> 'postgres', datname <> 'template1', datname`)
    return cluster
  }

  /** Boots a second datadir of the same database beside this one. @param {string} datadir */
  bootAnother(datadir) {
    return Cluster.boot({ ...this.#job, datadir })
  }

  get datadir() {
    return this.#job.datadir ?? ''
  }

  /** The open connection. Until `connect` is called, it has only the extensions that the user named. */
  get pg() {
    if (!this.#pg) throw new Error('Postgres is shut down')
    return this.#pg
  }

  /**
   * Connects with every extension of that database loaded. Where one needs a package, the engine ends and the task is
   * started again, so a task connects to every database that it needs before it emits or writes anything.
   * @param {string} database
   */
  async connect(database) {
    if (!this.databases.includes(database)) {
      throw new Failure('usage', `there is no database ${database}; there are ${this.databases.join(', ')}`)
    }
    if (!this.#pg || this.#current !== database) await this.#open(database)
    if (!this.#hasTables.has(database)) {
      await this.#loadExtensions()
      const [[hasTables]] = await rowsOf(this.pg, `
        SELECT (count(*) > 0)::text FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
        WHERE relkind IN ('r', 'm', 'p') AND relpersistence <> 't' AND nspname NOT IN ('pg_catalog', 'information_schema')`)
      this.#hasTables.set(database, hasTables === 'true')
    }
    return this.pg
  }

  /** The first database that has tables. An app on PGlite 0.2 or 0.3 uses `template1`, and a later one `postgres`. */
  async appDatabase() {
    for (const database of this.databases) {
      if (!this.#hasTables.has(database)) await this.connect(database)
      if (this.#hasTables.get(database)) return database
    }
    return this.databases[0]
  }

  /** Call it after a query has failed: an extension that does not load is the engine's fault, and no sign of damage. */
  async requireLibraries() {
    const libraries = await rowsOf(this.pg, `
      SELECT DISTINCT extname, format('LOAD %L', probin) FROM pg_catalog.pg_proc p
      JOIN pg_catalog.pg_depend ON classid = 'pg_catalog.pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
      JOIN pg_catalog.pg_extension e ON e.oid = refobjid WHERE probin IS NOT NULL AND extname <> 'plpgsql'`).catch(() => [])
    for (const [name, load] of libraries) {
      await this.pg.exec(load).catch((error) => {
        const remedy = 'install the package that was built for this PGlite beside it, and name that with --extension'
        throw new Failure('engine', `the extension ${name} does not load (${explain(error)}); ${remedy}`)
      })
    }
  }

  /** Shuts Postgres down cleanly. */
  async close() {
    await this.#pg?.close()
    this.#pg = undefined
  }

  /** @param {string | undefined} database */
  async #open(database) {
    await this.close()
    if (database) announce(`opening the database ${database}`)
    /** @type {typeof import('@electric-sql/pglite')} */
    const { PGlite } = requireFrom(this.#job.modules)(PGLITE)
    const [dataDir, extensions] = [this.#job.datadir ?? undefined, { ...this.#extensions }]
    try {
      this.#pg = await PGlite.create({ dataDir, extensions, ...(database && { database }) })
    } catch (error) {
      // The database is at fault only if this engine can run an empty one of the same major version.
      const [version] = await columnOf(await PGlite.create({ extensions }), 'SHOW server_version')
      if (parseInt(version) === this.#job.postgres) {
        throw new Failure('database', `Postgres does not start on ${database ? `the database ${database}` : 'it'}: ${explain(error)}`)
      }
      const versions = `it is Postgres ${version}, and the database is Postgres ${this.#job.postgres}`
      throw new Failure('engine', `${versions}; give the app's version of PGlite with --pglite-version`)
    }
    this.#current = (await columnOf(this.#pg, 'SELECT current_database()'))[0]
    return this.#pg
  }

  async #loadExtensions() {
    const unavailable = () => columnOf(this.pg, `
      SELECT extname FROM pg_catalog.pg_extension WHERE extname <> 'plpgsql'
      EXCEPT SELECT name FROM pg_catalog.pg_available_extensions ORDER BY 1`)
    const used = await columnOf(this.pg, "SELECT extname FROM pg_catalog.pg_extension WHERE extname <> 'plpgsql'")
    if (used.length === 0) return
    const before = Object.keys(this.#extensions).length
    const notFound = used.filter((name) => {
      const found = findExtension(this.#job.modules, name)
      Object.assign(this.#extensions, found)
      return !found
    })
    if (Object.keys(this.#extensions).length > before) await this.#open(this.#current)
    if (notFound.length === 0) return
    // One module can hold several extensions, so only Postgres can tell which are still missing.
    const missing = await unavailable()
    const needsExtensions = missing.filter((name) => this.#job.installable.includes(name))
    if (needsExtensions.length > 0) {
      await this.close()
      reply({ needsExtensions })
      process.exit(0)
    }
    for (const name of missing.filter((name) => !this.#reportedMissing.has(name))) {
      this.#reportedMissing.add(name)
      reply({ missingExtension: name })
    }
  }
}
