// Debian's WordPress on MariaDB, behind its preset, which `pannier advise` finds from an empty route.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { cpSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { test } from 'node:test'
import { assertAdviceHits, assertFilesHit, assertKeptApart } from './checks.mjs'
import { client } from './client.mjs'
import { start } from './harness.mjs'
import { emptyRoute, publish, scratch, startPhp } from './site.mjs'

async function startDatabase(t, data) {
  const flags = ['--no-defaults', `--datadir=${data}/mariadb`, `--user=${userInfo().username}`, '--innodb-log-file-size=8M']
  execFileSync('mariadb-install-db', [...flags, '--auth-root-authentication-method=normal', '--skip-test-db', '--skip-name-resolve'])
  const socket = `--socket=${data}/mariadb.socket`
  await start(t, ['mariadbd', ...flags, socket, '--skip-networking'], {}, /(ready) for connections/)
  execFileSync('mariadb', ['--no-defaults', socket, '--user=root', '--execute=CREATE DATABASE wordpress'])
}

/** Gives the site, and the IDs of some of its posts. */
async function startSite(t) {
  const [data, sources] = [scratch(), `${import.meta.dirname}/wordpress`]
  const root = `${data}/wordpress`
  execFileSync('cp', ['--recursive', '--dereference', '/usr/share/wordpress', root])
  cpSync(`${sources}/wp-config.php`, `${root}/wp-config.php`)
  cpSync(`${sources}/purge.php`, `${root}/wp-content/mu-plugins/purge.php`)
  await startDatabase(t, data)
  const site = await publish(t, await startPhp(t, root, { SITE_DATA: data }), emptyRoute('wordpress'))
  writeFileSync(`${data}/addresses.json`, JSON.stringify({ base: site.base, sidecar: new URL(site.sidecar).host }))
  const ids = execFileSync('php', [`${sources}/install.php`], { cwd: root, env: { PATH: process.env.PATH, SITE_DATA: data } })
  return [site, JSON.parse(ids)]
}

test('WordPress', { timeout: 300_000 }, async (t) => {
  const [site, ids] = await startSite(t)
  const editor = client(site)
  await editor.get('/wp-login.php')
  assert.equal((await editor.post('/wp-login.php', { log: 'editor', pwd: 'password', testcookie: 1 })).status, 302)

  await t.test('the traffic mix hits under the route that advise prints', (t) =>
    assertAdviceHits(t, site, 'wordpress', {
      page: (number) => [`/article-${number}/`, `Article ${number}.`],
      async getSiteCookies(visitor) {
        await visitor.get('/wp-login.php')
        assert.ok(visitor.hasCookie(/^wordpress_test_cookie$/))
      },
    }),
  )

  await t.test('an edit shows at once', async () => {
    const reader = client(site)
    const nonce = (await editor.get('/wp-admin/admin-ajax.php?action=rest-nonce')).text
    let text = 'The first version.'
    for (const next of ['The second version.', 'The third version.']) {
      await reader.read('/edited/', text)
      await site.untilStored('/edited/')
      assert.ok((await reader.read('/edited/?utm_source=feed', text)).isHit)
      assert.equal((await editor.post(`/wp-json/wp/v2/posts/${ids.edited}`, { content: next, _wpnonce: nonce })).status, 200)
      await reader.read('/edited/?utm_source=feed', (text = next))
    }
  })

  await t.test("a logged-in user's pages are theirs alone", async () => {
    await assertKeptApart(site, editor, ['/greeting-1/', '/greeting-2/'], 'Howdy')
    await assertKeptApart(site, editor, ['/wp-admin/profile.php', '/wp-admin/users.php'], 'editor@example.com', { status: 302, isShared: false })
  })

  await t.test('static files hit for a logged-in user', async () => {
    await assertFilesHit(site, editor, '/greeting-1/', /^\/wp-(includes|content)\/.*\.(css|js)\b/)
    await assertFilesHit(site, editor, '/wp-admin/profile.php', /^\/wp-admin\/.*\.js\b/)
  })

  await t.test('a post with a password opens only for the reader who gave it', async () => {
    const reader = client(site)
    await reader.post('/wp-login.php?action=postpass', { post_password: 'password' })
    await assertKeptApart(site, reader, ['/locked-1/', '/locked-2/'], 'The locked text.')
  })

  await t.test("a commenter's address and unapproved comment are theirs alone", async () => {
    const [commenter, email, comment] = [client(site), 'commenter@example.com', 'An unapproved comment.']
    const fields = { comment_post_ID: ids.discussed[0], author: 'commenter', email, comment, 'wp-comment-cookies-consent': 'yes' }
    assert.equal((await commenter.post('/wp-comments-post.php', fields)).status, 302)
    await assertKeptApart(site, commenter, ['/discussed-1/', '/discussed-2/'], email)
    await commenter.read('/discussed-1/', comment)
    assert.ok(!(await client(site).get('/discussed-1/')).text.includes(comment))
  })

  await t.test("a preview is the editor's alone", async () => {
    const previews = ids.drafts.map((id) => `/?p=${id}&preview=true`)
    await assertKeptApart(site, editor, previews, 'The unpublished text.', { status: 404, isShared: false })
  })
})
