<?php
// Installs the copy of WordPress in the working directory, and writes its posts.

define('WP_INSTALLING', true);

// Replaces WordPress's own function, since there is no one to mail.
function wp_mail(): bool
{
    return true;
}

require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';

wp_install('A site', 'editor', 'editor@example.com', false, '', 'password');
$wp_rewrite->set_permalink_structure('/%postname%/');
flush_rewrite_rules(false);
foreach (['comments_notify', 'moderation_notify', 'default_pingback_flag', 'show_avatars'] as $option) {
    update_option($option, 0);
}

function add_post(string $name, string $text, array $fields = []): int
{
    $defaults = ['post_status' => 'publish', 'post_author' => 1, 'comment_status' => 'open'];
    return wp_insert_post($fields + $defaults + ['post_name' => $name, 'post_title' => $name, 'post_content' => $text]);
}

$ids = ['edited' => add_post('edited', 'The first version.')];
foreach (range(1, 10) as $number) {
    add_post("article-$number", "Article $number.");
}
foreach ([1, 2] as $number) {
    add_post("greeting-$number", 'A public post.');
    add_post("locked-$number", 'The locked text.', ['post_password' => 'password']);
    $ids['discussed'][] = add_post("discussed-$number", 'A post with comments.');
    $ids['drafts'][] = add_post("draft-$number", 'The unpublished text.', ['post_status' => 'draft']);
}
echo json_encode($ids);
