# WordPress and WooCommerce: caches public pages for ten minutes, and bypasses for logins, comments and carts.
preset: web
# Some purge plugins send a PURGE with no other header, and mean that one URL.
plainPurge: Varnish
defaults:
  # WordPress gives a public page no lifetime. Without a purge plugin, an edit takes this long to show.
  ttl: 10m
  # A visitor with one of these cookies gets pages that are made for them. Other cookies do not reach a stored page.
  bypassCookies:
    - "wordpress_logged_in_*"     # is logged in
    - "wordpress_sec_*"           # is logged in over HTTPS
    - "wordpress_rec_*"           # is in recovery mode
    - "wp-postpass_*"             # has entered the password of a post
    - "comment_author_*"          # has commented, so forms show their name and email address
    - "wp_woocommerce_session_*"  # has a WooCommerce session
    - woocommerce_cart_hash       # has a cart
    - woocommerce_items_in_cart   # likewise
    - PHPSESSID                   # has a session that some plugin started
  # A request with one of these parameters does something, or shows something that is not public.
  bypassQuery:
    - preview                     # a draft
    - customize_changeset_uuid    # a draft of the theme's settings
    - unapproved                  # a comment that awaits moderation
    - _wpnonce                    # an action link
    - rest_route                  # the REST API, on a site with plain permalinks
    - add-to-cart                 # WooCommerce's actions
    - wc-ajax
    - wc-api
    - download_file
    - nocache                     # the customary way to ask for a fresh page
  cookies:
    # These stay behind after a visit to the login page or the editor, or come from WooCommerce's analytics.
    ignore: [wordpress_test_cookie, "wp-settings-*", "sbjs_*", tk_ai]
rules:
  # Styles, scripts, fonts and images are the same for everyone, so they hit for logged-in users too.
  # Documents and archives are left out, because shops and membership plugins guard those.
  - match: {pathRegex: '/wp-(content|includes|admin)/.*\.(css|js|woff2?|ttf|svg|png|jpe?g|gif|webp|avif|ico)$'}
    cookies: {ignoreAll: true}
  # The dashboard, the REST API, and scripts such as wp-login.php and wp-cron.php, in any directory.
  # Then WooCommerce's pages under their English names.
  - match: {pathRegex: '/wp-(admin|json)(/|$)|/(wp-[a-z-]+|xmlrpc)\.php|^/(cart|checkout|my-account|wc-api)(/|$)'}
    bypass: true
