<?php
// In place of Debian's file, which reads /etc/wordpress. SITE_DATA names the test's scratch directory.

define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . getenv('SITE_DATA') . '/mariadb.socket');
define('DB_CHARSET', 'utf8mb4');
$table_prefix = 'wp_';

$addresses = json_decode(file_get_contents(getenv('SITE_DATA') . '/addresses.json'));
define('WP_HOME', $addresses->base);
define('WP_SITEURL', $addresses->base);
define('VHP_VARNISH_IP', $addresses->sidecar);
if (($_SERVER['HTTP_X_FORWARDED_PROTO'] ?? '') === 'https') {
    $_SERVER['HTTPS'] = 'on';
}

// No scheduled work, no updates, and no request to any other host.
define('DISABLE_WP_CRON', true);
define('AUTOMATIC_UPDATER_DISABLED', true);
define('WP_HTTP_BLOCK_EXTERNAL', true);

require_once ABSPATH . 'wp-settings.php';
