<?php
// Laravel's own URL generator: sign absolute|relative SECONDS [HOST], or accepts absolute|relative URL...
require 'Illuminate/Routing/autoload.php';

use Illuminate\Http\Request;
use Illuminate\Routing\{Route, RouteCollection, UrlGenerator};

const APP_KEY = 'base64:cHJlZGljdGFibGUtc2VjcmV0LW9mLTMyLWJ5dGVzISE=';

function generator(string $host): UrlGenerator
{
    $routes = new RouteCollection();
    $routes->add(new Route('GET', 'login/{name}', ['as' => 'login']));
    $generator = new UrlGenerator($routes, Request::create($host));
    $generator->setKeyResolver(fn (): string => APP_KEY);
    return $generator;
}

// This builds the request as PHP does behind a web server, so that the URL stays as it was typed.
function request_for(string $uri): Request
{
    $query = explode('?', $uri, 2)[1] ?? '';
    parse_str($query, $parameters);
    $trimmed = array_map(fn (mixed $value): mixed => is_string($value) ? trim($value) : $value, $parameters); // TrimStrings
    return new Request($trimmed, [], [], [], [], [
        'HTTPS' => 'on', 'HTTP_HOST' => 'site.test', 'REQUEST_URI' => $uri, 'QUERY_STRING' => $query,
        'SCRIPT_NAME' => '/index.php', 'SCRIPT_FILENAME' => '/srv/index.php',
    ]);
}

[, $command, $mode] = $argv;
if ($command === 'sign') {
    $parameters = ['name' => 'é b', 'user_id' => 7, 'note' => 'a+b &é', 'nonce' => bin2hex(random_bytes(8))];
    echo generator($argv[4] ?? 'https://site.test')->signedRoute('login', $parameters, (int) $argv[3] ?: null, $mode === 'absolute'), "\n";
} else {
    foreach (array_slice($argv, 3) as $uri) {
        echo (int) generator('https://site.test')->hasValidSignature(request_for($uri), $mode === 'absolute'), "\n";
    }
}
