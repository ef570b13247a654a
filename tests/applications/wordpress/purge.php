<?php
// A must-use plugin that stands in for Proxy Cache Purge, which Debian does not package. When a post changes, it sends
// the request that the real plugin sends for a URL. The real plugin purges more URLs, such as feeds and archives.

add_action('post_updated', function (int $post): void {
    foreach ([get_permalink($post), home_url('/')] as $url) {
        ['host' => $host, 'port' => $port, 'path' => $path] = wp_parse_url($url);
        wp_remote_request('http://' . VHP_VARNISH_IP . $path, [
            'method' => 'PURGE',
            'headers' => ['host' => "$host:$port", 'X-Purge-Method' => 'default'],
        ]);
    }
});
