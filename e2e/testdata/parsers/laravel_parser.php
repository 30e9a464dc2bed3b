<?php
// Answers with each value that a Laravel controller could take for its token. It is a router for php -S.
require 'Illuminate/Routing/autoload.php';
require_once 'Illuminate/Foundation/Http/Middleware/TransformsRequest.php';
require_once 'Illuminate/Foundation/Http/Middleware/TrimStrings.php';

use Illuminate\Foundation\Http\Middleware\TrimStrings;
use Illuminate\Http\Request;
use Illuminate\Support\Arr;

$request = (new TrimStrings())->handle(Request::capture(), fn (Request $trimmed): Request => $trimmed);
$name = $request->getPathInfo() === '/nested' ? 'user.token' : 'token';
$found = Arr::flatten([
    $request->input($name),
    Arr::get($request->all(), $name),
    Arr::get($_GET, $name),
    Arr::get($_POST, $name),
    $request->cookie('link'),
    $request->header('X-Link'),
    $request->bearerToken(),
]);
echo implode(' ', array_map('bin2hex', array_filter($found, 'is_string')));
