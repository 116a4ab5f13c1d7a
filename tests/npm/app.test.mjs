// The real program, installed from the tarballs into a project that uses zeropg.
import assert from 'node:assert/strict'
import { realpathSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { serve } from './registry.mjs'
import { ENV, inRepository, newDir, newProject, pack, run, setting } from './support.mjs'

const ZEROPG = '@zeropg/objectstore-fs@0.1.0'
const PGLITE = '@electric-sql/pglite@0.5.2'

const tarballs = await pack(setting('ARCHIVER'), newDir())
const emptyRegistry = await serve([])
const cold = newDir()
await run([setting('ARCHIVER'), 'backup-once', '--primary', inRepository('examples/primary'), '--secondary', cold])

/** @param {string[]} archiver @param {import('./support.mjs').Options} options */
async function assertDrills(archiver, options) {
  const output = await run([...archiver, 'drill', '--secondary', cold, '--sql', 'SELECT count(*) > 0 FROM ledger'], options)
  assert.match(output, /PGlite 0\.5\.2/)
}

test("with npm, a drill in a subdirectory uses the app's PGlite", async () => {
  const cwd = newProject(emptyRegistry)
  await run(['npm', 'install', ZEROPG, PGLITE, ...tarballs], { cwd })
  await assertDrills(['npx', '--no', 'archiver'], { cwd: join(cwd, 'src/routes') })
})

test('with pnpm, a drill finds the PGlite that only zeropg depends on, even from outside the app', async () => {
  const cwd = newProject(emptyRegistry)
  // The example database needs this line of PGlite, and zeropg accepts any.
  await run(['npm', 'pkg', 'set', `pnpm.overrides[@electric-sql/pglite]=${PGLITE.split('@').at(-1)}`], { cwd })
  await run([setting('PNPM'), 'add', ZEROPG, ...tarballs], { cwd })
  assert.throws(() => realpathSync(join(cwd, 'node_modules/@electric-sql/pglite')))
  const env = { ...ENV, PATH: `${dirname(setting('NEW_NODE'))}:${ENV.PATH}` }
  await assertDrills([join(cwd, 'node_modules/.bin/archiver')], { cwd: newDir(), env })
})

test("a service whose working directory is elsewhere uses the app's PGlite", async () => {
  const app = newProject(emptyRegistry)
  await run(['npm', 'install', PGLITE, ...tarballs], { cwd: app })
  await assertDrills([join(app, 'node_modules/.bin/archiver')], { cwd: newDir() })
})
