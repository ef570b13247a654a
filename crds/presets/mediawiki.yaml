# MediaWiki with $wgUseCdn: caches articles for readers, bypasses for editors, and takes the wiki's own purges.
preset: web
# After an edit, MediaWiki sends a plain PURGE for each URL that changed to every address in $wgCdnServers.
plainPurge: Varnish
defaults:
  # Most of these names begin with the wiki's $wgCookiePrefix.
  bypassCookies:
    - "*_session"    # has a session, from logging in or from editing
    - "*_Session"    # has a session of the CentralAuth extension
    - "*UserID"      # is logged in
    - "*Token"       # chose to stay logged in
    - "*LoggedOut"   # has just logged out
    - UseCDNCache    # has just saved something, and must see it
    - forceHTTPS     # is to be redirected to HTTPS
    - mf_useformat   # chose the mobile view of the MobileFrontend extension
  cookies:
    # MediaWiki sends `Vary: Cookie`, but means only the cookies above.
    ignore: ["*"]
rules:
  # Styles, scripts and public uploads are the same for everyone, so they hit for logged-in users too.
  # The wiki may be installed at the root, in /w or in /mediawiki. Private uploads go through img_auth.php instead.
  - match: {pathRegex: '^(/w|/mediawiki)?/(load\.php$|(resources|skins|extensions|images)/)'}
    cookies: {ignoreAll: true}
