// The launcher, as npm installs it, in front of a stand-in for the program.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { chmodSync, cpSync, readFileSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { manifestOf, serve } from './registry.mjs'
import { ENV, PLATFORM, VERSION, inRepository, newDir, newProject, pack, run, setting, start } from './support.mjs'

const PLATFORMS = ['darwin-arm64', 'darwin-x64', 'linux-arm64', 'linux-x64']
const SIGNALS = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2']
const STAND_IN = inRepository('tests/npm/stand-in.mjs')
const CTRL_C = '\x03'

const packed = await Promise.all(PLATFORMS.map((platform) => pack(STAND_IN, newDir(), '--platform', platform)))
const [launcherTarball, programTarballs] = [packed[0][0], packed.map(([, program]) => program)]
const app = newProject(await serve(programTarballs))
await run(['npm', 'install', launcherTarball], { cwd: app })
const archiver = join(app, 'node_modules/.bin/archiver')

test("npm installs this platform's package and no other", () => {
  assert.deepEqual(readdirSync(join(app, 'node_modules/@cold-archiver')), [PLATFORM])
})

test('each platform is an optional dependency of the exact version, and no package has a script', () => {
  const [launcher, ...programs] = [launcherTarball, ...programTarballs].map(manifestOf)
  assert.deepEqual(launcher.optionalDependencies, Object.fromEntries(programs.map(({ name }) => [name, VERSION])))
  for (const manifest of [launcher, ...programs]) {
    assert.deepEqual([manifest.version, manifest.scripts], [VERSION, undefined])
  }
})

test('packed for one platform, it passes `npm ci` though nothing is published', async () => {
  const cwd = newProject(await serve([]))
  await run(['npm', 'install', ...(await pack(STAND_IN, newDir(), '--one-platform'))], { cwd })
  await run(['npm', 'ci'], { cwd })
  assert.equal(spawnSync(join(cwd, 'node_modules/.bin/archiver'), ['exit', '3']).status, 3)
})

for (const [name, node] of [['Node 20', setting('OLD_NODE')], ['Node 24', setting('NEW_NODE')]]) {
  describe(`on ${name}`, { timeout: 900_000 }, () => {
    const env = { ...ENV, PATH: `${dirname(node)}:${ENV.PATH}` }

    /** @param {import('node:test').TestContext} t @param {string[]} words */
    async function ready(t, words, variables = {}) {
      const started = start(t, words, { cwd: app, env: { ...env, ...variables } })
      return { ...started, ...JSON.parse(await started.next('ready')) }
    }

    /** @param {import('node:test').TestContext} t @param {string} command */
    const inTerminal = (t, command) => ready(t, ['script', '-qefc', `exec ${command}`, '/dev/null'], { SHELL: '/bin/sh' })
    /** @param {number} pid */
    const childOf = async (pid) => Number(await run(['pgrep', '-P', String(pid)]))

    test('arguments, variables and the standard streams pass unchanged', () => {
      const [args, input] = [['', 'a b', '$HOME', '--', '--help', 'é"\''], Buffer.alloc(1 << 19, '\xff\0\r\n', 'latin1')]
      const { stdout, stderr } = spawnSync(archiver, ['echo', ...args], { env: { ...env, GREETING: 'hello' }, input })
      assert.deepEqual(JSON.parse(stderr), ['hello', ...args])
      assert(stdout.equals(input))
    })

    test("the exit code is the program's", () => {
      for (const code of [0, 3, 75, 255]) assert.equal(spawnSync(archiver, ['exit', String(code)], { env }).status, code)
    })

    test('the program takes the place of the launcher where Node can do that', async (t) => {
      const { child, pid } = await ready(t, [archiver, 'wait'])
      assert.equal(pid === child.pid, name === 'Node 24')
    })

    test('each signal to the launcher is passed on, a repeated one too', async (t) => {
      const { child, next, ended } = await ready(t, [archiver, 'report'])
      for (const signal of [...SIGNALS, 'SIGTERM', 'SIGTERM']) {
        child.kill(signal)
        assert.equal(await next('got'), signal)
      }
      child.stdin.write('stop')
      assert.deepEqual(await ended, [7, null])
    })

    test('a signal to the process group arrives once', async (t) => {
      const { child, next } = await ready(t, [archiver, 'report'])
      for (const signal of ['SIGINT', 'SIGTERM', 'SIGINT']) {
        process.kill(-child.pid, signal)
        assert.equal(await next('got'), signal)
        // A second copy would come before this one.
        child.kill('SIGUSR2')
        assert.equal(await next('got'), 'SIGUSR2')
      }
    })

    if (name === 'Node 20') {
      test("the group's signal arrives once though a slow launcher gets another with it", async (t) => {
        for (const [toGroup, toLauncher] of [['SIGTERM', 'SIGHUP'], ['SIGHUP', 'SIGTERM']]) {
          const { child, next } = await ready(t, [archiver, 'report'])
          child.kill('SIGSTOP')
          while (!readFileSync(`/proc/${child.pid}/stat`, 'utf8').includes(') T ')) await sleep(10)
          process.kill(-child.pid, toGroup)
          assert.equal(await next('got'), toGroup)
          child.kill(toLauncher)
          child.kill('SIGCONT')
          assert.equal(await next('got'), toLauncher)
          child.kill('SIGUSR2')
          assert.equal(await next('got'), 'SIGUSR2')
        }
      })
    }

    test('the launcher dies of the signal that the program died of', async (t) => {
      for (const signal of ['SIGTERM', 'SIGINT', 'SIGKILL']) {
        const { pid, ended } = await ready(t, [archiver, 'wait'])
        process.kill(pid, signal)
        assert.deepEqual(await ended, [null, signal])
      }
    })

    for (const command of ['node_modules/.bin/archiver', 'npx --script-shell=bash archiver']) {
      test(`with ${command}, the program has the terminal and gets one Ctrl-C`, async (t) => {
        const { child, next, ended, isTerminal } = await inTerminal(t, `${command} report`)
        assert(isTerminal)
        child.stdin.write(CTRL_C)
        assert.equal(await next('got'), 'SIGINT')
        process.kill(await childOf(child.pid), 'SIGTERM')
        assert.equal(await next('got'), 'SIGTERM')
        child.stdin.write('stop\n')
        assert.deepEqual(await ended, [7, null])
      })
    }

    test('a SIGINT that is not from the terminal is passed on in one too', async (t) => {
      const { child, next } = await inTerminal(t, 'node_modules/.bin/archiver report')
      process.kill(await childOf(child.pid), 'SIGINT')
      assert.equal(await next('got'), 'SIGINT')
    })

    test('signals are passed on in an image that has nothing but Node', async (t) => {
      const PATH = newDir()
      symlinkSync(node, join(PATH, 'node'))
      const { child, next } = await ready(t, [archiver, 'report'], { PATH })
      child.kill('SIGTERM')
      assert.equal(await next('got'), 'SIGTERM')
    })

    /** What the launcher says after `damage` is done to the platform's package. @param {(dir: string) => void} damage */
    function errorAfter(damage, nodeFlags = []) {
      const modules = join(newDir(), 'node_modules')
      cpSync(join(app, 'node_modules'), modules, { recursive: true })
      damage(join(modules, '@cold-archiver', PLATFORM))
      const { status, stderr } = spawnSync(node, [...nodeFlags, join(modules, 'cold-archiver/archiver.mjs')], { env, encoding: 'utf8' })
      assert.equal(status, 1, stderr)
      assert.doesNotMatch(stderr, /^\s+at /m)
      return stderr
    }

    test('a missing package is named, with the command that adds it', () => {
      const error = errorAfter((dir) => rmSync(dir, { recursive: true }))
      assert.match(error, /is not installed.*--omit=optional/s)
      assert(error.includes(`npm install --save-optional --save-exact @cold-archiver/${PLATFORM}@${VERSION}`), error)
    })

    test('a package of another version is refused', () => {
      assert.match(errorAfter((dir) => writeFileSync(join(dir, 'package.json'), '{ "version": "0.0.1" }')), /but found 0\.0\.1/)
    })

    test('a program that may not be executed is an error', () => {
      assert.match(errorAfter((dir) => chmodSync(join(dir, 'bin/archiver'), 0o644)), /may not be executed/)
    })

    test('a platform that has no package is named', () => {
      const asWindows = '--import=data:text/javascript,Object.defineProperty(process,"platform",{value:"win32"})'
      assert.match(errorAfter(() => {}, [asWindows]), /no program for win32-/)
    })
  })
}
