# Drupal: caches anonymous visitors' pages for the site's maximum age, and bypasses for sessions.
preset: web
# The Purge module's URL purgers send a plain PURGE, and mean that one URL. Purges by tag need no setting.
plainPurge: Varnish
defaults:
  bypassCookies:
    - "SESS*"    # has a session
    - "SSESS*"   # has a session over HTTPS
    - NO_CACHE   # was marked by a module as one who must get fresh pages
  cookies:
    # Drupal sends `Vary: Cookie`, but means only the session.
    ignore: ["*"]
rules:
  # Styles, scripts, fonts and public images are the same for everyone, so they hit for logged-in users too.
  # Private files are under /system/files, which this does not match.
  - match:
      pathRegex: '^/(core|modules|themes|libraries|sites)/.*\.(css|js|woff2?|ttf|svg|png|jpe?g|gif|webp|avif|ico)$'
    cookies: {ignoreAll: true}
  # Administration, maintenance scripts, the Flag module's links, and Ajax callbacks.
  - match: {pathRegex: '^/(admin|flag)(/|$)|^/(core/)?(cron|install|status|update)\.php|/ajax(/|$)'}
    bypass: true
  # Drupal's max-age also lets browsers keep a page, where no purge reaches it. So browsers are told to ask each time.
  - browserTTL: 0s
