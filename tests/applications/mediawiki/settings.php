<?php
// Read after the settings that the installer wrote. SITE_DATA names the test's scratch directory.

$addresses = json_decode(file_get_contents(getenv('SITE_DATA') . '/addresses.json'));

// What the manual says to set.
$wgUseCdn = true;
$wgCdnServers = [$addresses->sidecar];
$wgInternalServer = str_replace('https://', 'http://', $wgServer);

$wgArticlePath = '/wiki/$1';
$wgCacheDirectory = getenv('SITE_DATA') . '/cache';
$wgUploadDirectory = getenv('SITE_DATA') . '/images';

// No jobs after a request, no mail, and no request to any other host.
$wgJobRunRate = 0;
$wgEnableEmail = false;
$wgPingback = false;
$wgUseInstantCommons = false;
