// An application as it runs in a cluster: an ingress that ends TLS, then Pannier, then the application's own server.
// All of it listens on loopback, keeps its files in scratch directories, and ends with its test.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { setTimeout } from 'node:timers/promises'
import { start, startCache } from './harness.mjs'

const directories = []
process.on('exit', () => directories.forEach((directory) => rmSync(directory, { recursive: true })))

/** A directory that lasts until the process exits, which is after the servers that use it have. */
export function scratch() {
  const directory = mkdtempSync(`${tmpdir()}/pannier-`)
  directories.push(directory)
  return directory
}

export async function until(what, condition) {
  for (const deadline = Date.now() + 30_000; !(await condition()); await setTimeout(10)) {
    assert.ok(Date.now() < deadline, `timed out waiting until ${what}`)
  }
}

/** For a server that cannot choose a port by itself. */
export async function freePort() {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** Starts nginx with one server, and gives its port. */
async function startNginx(t, listenOptions, server) {
  const [directory, port] = [scratch(), await freePort()]
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${directory}/${name};`)
  writeFileSync(
    `${directory}/nginx.conf`,
    `daemon off; master_process off; pid ${directory}/pid; error_log stderr notice; events {}
    http {
      ${temporary.join(' ')}
      include /etc/nginx/mime.types; access_log off; log_format request $request;
      server { listen 127.0.0.1:${port} ${listenOptions}; ${server} }
    }`,
  )
  // nginx logs this once its sockets are open.
  await start(t, ['nginx', '-e', 'stderr', '-c', `${directory}/nginx.conf`], {}, /(getrlimit)/)
  return port
}

/** With the request headers that ingress-nginx sets. */
async function startIngress(t, upstream) {
  const [key, certificate] = ['key', 'certificate'].map((name) => `${scratch()}/${name}.pem`)
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ingress -addext subjectAltName=IP:127.0.0.1'
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', certificate], { stdio: 'pipe' })
  const port = await startNginx(
    t,
    'ssl',
    `ssl_certificate ${certificate}; ssl_certificate_key ${key}; client_max_body_size 0;
    location / {
      proxy_pass ${upstream}; proxy_http_version 1.1; proxy_buffering off; proxy_redirect off;
      proxy_set_header Host $http_host;
      proxy_set_header X-Request-ID $request_id;
      proxy_set_header X-Real-IP $remote_addr;
      proxy_set_header X-Forwarded-For $remote_addr;
      proxy_set_header X-Forwarded-Host $http_host;
      proxy_set_header X-Forwarded-Port $server_port;
      proxy_set_header X-Forwarded-Proto $scheme;
      proxy_set_header X-Forwarded-Scheme $scheme;
      proxy_set_header X-Scheme $scheme;
    }`,
  )
  return { base: `https://127.0.0.1:${port}`, ca: readFileSync(certificate) }
}

function route(name, fields) {
  const spec = { selector: { matchLabels: { app: name } }, ...fields }
  return JSON.stringify({ apiVersion: 'pannier.dev/v1alpha1', kind: 'CacheRoute', metadata: { name }, spec })
}

/** A route that is only a selector. */
export const emptyRoute = (name) => route(name, {})

/** A route that is only a selector and a preset. */
export const presetRoute = (preset) => route(preset, { preset })

/** The first route under that heading of the page that MANUAL names. */
export function manualRoute(heading) {
  return readFileSync(process.env.MANUAL, 'utf8').split(`## ${heading}\n`)[1].split('```yaml')[1].split('```')[0]
}

/**
 * Puts Pannier and an ingress in front of an application, whose server is at `address` and writes the line of each
 * request to the file `log`. Visitors come to `base`, and the application purges at `sidecar`.
 */
export async function publish(t, { address, log }, route) {
  const file = `${scratch()}/route.yaml`
  writeFileSync(file, route)
  const { base: sidecar, admin } = await startCache(t, address, { PANNIER_ROUTES: file, PANNIER_ADMIN_TOKEN: 'token' })
  const { base, ca } = await startIngress(t, sidecar)
  const explain = async (path) => {
    const explained = await fetch(`${admin}/wait0/explain?url=${encodeURIComponent(base + path)}`, { headers: { authorization: 'Bearer token' } })
    return explained.json()
  }
  const pannier = (...words) => execFileSync(process.env.PANNIER, words, { encoding: 'utf8' })
  return {
    base,
    ca,
    sidecar,
    /** A first view may leave its page to a second fetch, which ends after the view does. */
    untilStored: (path) => until(`${path} is stored`, async () => (await explain(path)).variants.length > 0),
    /** What `pannier advise` prints. */
    advise: (...flags) => pannier('advise', '--admin-listen', new URL(admin).host, ...flags),
    /** Puts in force a route that has that preset, after `pannier check` has passed it. */
    async setRoute(text, preset) {
      writeFileSync(file, text)
      pannier('check', file)
      await until('the route is in force', async () => (await explain('/')).rule.preset === preset)
    },
    /** The paths that the application has been asked for so far, by its own log. */
    requests: () => [...readFileSync(log, 'utf8').matchAll(/^\S+ ([^ ?\n]+)/gm)].map(([, path]) => path),
  }
}

/** Serves `root` with nginx and PHP-FPM. A path that names no file goes to index.php. */
export async function startPhp(t, root, env) {
  const directory = scratch()
  const [socket, log] = [`${directory}/socket`, `${directory}/requests`]
  const variables = Object.entries(env).map(([name, value]) => `env[${name}] = "${value}"`)
  const pool = ['[site]', `listen = ${socket}`, 'pm = static', 'pm.max_children = 3', ...variables]
  writeFileSync(`${directory}/fpm.conf`, ['[global]', `error_log = ${directory}/errors`, ...pool].join('\n'))
  const fpm = `php-fpm${execFileSync('php', ['-r', 'echo PHP_MAJOR_VERSION, ".", PHP_MINOR_VERSION;'])}`
  const flags = ['--nodaemonize', '--force-stderr', '--allow-to-run-as-root', '--fpm-config', `${directory}/fpm.conf`]
  await start(t, [fpm, ...flags], {}, /(ready) to handle connections/)
  const port = await startNginx(
    t,
    '',
    `root ${root}; index index.php; access_log ${log} request;
    location / { try_files $uri $uri/ /index.php$is_args$args; }
    location ~ \\.php$ { include /etc/nginx/fastcgi.conf; fastcgi_param HTTP_HOST $http_host; fastcgi_pass unix:${socket}; }`,
  )
  return { address: `http://127.0.0.1:${port}`, log }
}

/** Starts a Node.js server, whose address is the first group of `pattern` in its output. */
export async function startNode(t, words, { cwd, env }, pattern) {
  const log = `${scratch()}/requests`
  writeFileSync(log, '')
  const command = [process.execPath, '--import', `${import.meta.dirname}/request-log.mjs`, ...words]
  const { address } = await start(t, command, { cwd, env: { ...env, REQUEST_LOG: log } }, pattern)
  return { address, log }
}
