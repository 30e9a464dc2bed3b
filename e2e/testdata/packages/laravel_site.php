<?php
// A site with the routes that Laravel's manual gives for a password reset and for email verification.
// FOLDER is for its data. The routes under /test/ stand in for a person's mailbox.
require 'Illuminate/autoload.php';

use Illuminate\Auth\Events\{PasswordReset, Verified};
use Illuminate\Auth\Notifications\{ResetPassword, VerifyEmail};
use Illuminate\Contracts\Auth\MustVerifyEmail;
use Illuminate\Foundation\{Application, Bootstrap};
use Illuminate\Foundation\Auth\EmailVerificationRequest;
use Illuminate\Http\{JsonResponse, RedirectResponse, Request};
use Illuminate\Support\{Carbon, Str};
use Illuminate\Support\Facades\{Auth, DB, Event, Hash, Password, Route};

class User extends Illuminate\Foundation\Auth\User implements MustVerifyEmail
{
    public $timestamps = false;
    protected $guarded = [];
    public static string $mailedLink;

    public function notify(ResetPassword|VerifyEmail $notification): void
    {
        self::$mailedLink = $notification->toMail($this)->actionUrl;
    }
}

class Kernel extends Illuminate\Foundation\Http\Kernel
{
    protected $bootstrappers = [Bootstrap\RegisterFacades::class, Bootstrap\RegisterProviders::class, Bootstrap\BootProviders::class];
    protected $middleware = [
        Illuminate\Foundation\Http\Middleware\TrimStrings::class,
        Illuminate\Foundation\Http\Middleware\ConvertEmptyStringsToNull::class,
    ];
    protected $middlewareGroups = ['web' => [
        Illuminate\Cookie\Middleware\EncryptCookies::class,
        Illuminate\Cookie\Middleware\AddQueuedCookiesToResponse::class,
        Illuminate\Session\Middleware\StartSession::class,
        Illuminate\Foundation\Http\Middleware\VerifyCsrfToken::class,
    ]];
    protected $routeMiddleware = [
        'auth' => Illuminate\Auth\Middleware\Authenticate::class,
        'signed' => Illuminate\Routing\Middleware\ValidateSignature::class,
    ];
}

function form(string $action, string $fields): string
{
    $notes = e(implode(' ', [session('status'), ...(session('errors')?->all() ?? [])]));
    return "$notes<form method=\"post\" action=\"$action\">" . csrf_field() . "$fields</form>";
}

function hidden(string $name, ?string $value): string
{
    return "<input type=\"hidden\" name=\"$name\" value=\"" . e($value) . '">';
}

function packageRoutes(): void
{
    Route::get('/forgot-password', fn (): string => form('/forgot-password', '<input name="email">'));
    Route::post('/forgot-password', fn (Request $request): RedirectResponse => back()->with('status', Password::sendResetLink($request->only('email'))));

    Route::get('/reset-password/{token}', fn (Request $request, string $token): string => form(
        '/reset-password',
        hidden('token', $token) . hidden('email', $request->email) . '<input name="password"><input name="password_confirmation">',
    ))->name('password.reset');

    Route::post('/reset-password', function (Request $request): RedirectResponse {
        $request->validate(['token' => 'required', 'email' => 'required', 'password' => 'required|min:8|confirmed']);
        $status = Password::reset($request->only('email', 'password', 'password_confirmation', 'token'), function (User $user, string $password): void {
            $user->forceFill(['password' => Hash::make($password)])->save();
            event(new PasswordReset($user));
        });
        return $status === Password::PASSWORD_RESET ? redirect()->route('login')->with('status', $status) : back()->withErrors(['email' => [$status]]);
    });

    Route::get('/email/verify/{id}/{hash}', function (EmailVerificationRequest $request): RedirectResponse {
        $request->fulfill();
        return redirect('/');
    })->middleware(['auth', 'signed'])->name('verification.verify');

    Route::get('/login', fn (): string => form('/login', '<input name="user">'))->name('login');
    Route::post('/login', function (Request $request): RedirectResponse {
        Auth::login(User::where('email', $request->input('user'))->firstOrFail());
        return redirect()->intended();
    });
}

function testRoutes(string $actions): void
{
    Event::listen([PasswordReset::class, Verified::class], fn (object $event): int => file_put_contents($actions, $event->user->email . "\n", FILE_APPEND));
    Route::get('/test/actions', fn (Request $request): string => (string) substr_count(file_get_contents($actions), $request->query('user')));

    Route::get('/test/link', function (Request $request) use ($actions): JsonResponse {
        touch($actions);
        DB::statement('CREATE TABLE IF NOT EXISTS users (id INTEGER PRIMARY KEY, email, password, email_verified_at, remember_token)');
        DB::statement('CREATE TABLE IF NOT EXISTS password_resets (email, token, created_at)');
        $user = User::create(['email' => bin2hex(random_bytes(8)) . '@example.com']);
        Carbon::setTestNow($request->has('expired') ? now()->subDays(8) : null);
        $request->query('kind') === 'reset' ? Password::sendResetLink(['email' => $user->email]) : $user->sendEmailVerificationNotification();
        return response()->json(['link' => Str::after(User::$mailedLink, $request->root()), 'user' => $user->email]);
    });
    Route::get('/', fn (): string => 'Laravel ' . Application::VERSION);
}

$folder = getenv('FOLDER');
@mkdir("$folder/bootstrap/cache", recursive: true);
// Workers that compiled one template into one file could read it half written, and opcache would keep that.
$compiledViews = "$folder/views-" . getmypid();
@mkdir($compiledViews);
touch("$folder/db");
$app = new Application($folder);
$app['env'] = 'production';
$app->instance('config', new Illuminate\Config\Repository([
    'app' => [
        'key' => 'base64:cHJlZGljdGFibGUtc2VjcmV0LW9mLTMyLWJ5dGVzISE=', 'cipher' => 'AES-256-CBC', 'locale' => 'en', 'fallback_locale' => 'en',
        'providers' => array_map(fn (string $name): string => "Illuminate\\{$name}ServiceProvider", [
            'Auth\Auth', 'Auth\Passwords\PasswordReset', 'Cookie\Cookie', 'Database\Database', 'Encryption\Encryption', 'Filesystem\Filesystem',
            'Foundation\Providers\Foundation', 'Hashing\Hash', 'Session\Session', 'Translation\Translation', 'Validation\Validation', 'View\View', 'Cache\Cache',
        ]),
    ],
    'auth' => [
        'defaults' => ['guard' => 'web', 'passwords' => 'users'],
        'guards' => ['web' => ['driver' => 'session', 'provider' => 'users']],
        'providers' => ['users' => ['driver' => 'eloquent', 'model' => User::class]],
        'passwords' => ['users' => ['provider' => 'users', 'table' => 'password_resets', 'expire' => 60]],
    ],
    'database' => ['default' => 'sqlite', 'connections' => ['sqlite' => ['driver' => 'sqlite', 'database' => "$folder/db"]]],
    'logging' => ['default' => 'log', 'channels' => ['log' => ['driver' => 'errorlog']]],
    'session' => ['driver' => 'file', 'files' => $folder, 'cookie' => 'laravel_session', 'lifetime' => 120, 'lottery' => [0, 1], 'path' => '/', 'domain' => null, 'expire_on_close' => false],
    'view' => ['paths' => [$folder], 'compiled' => $compiledViews],
]));
$app->singleton(Illuminate\Contracts\Debug\ExceptionHandler::class, Illuminate\Foundation\Exceptions\Handler::class);
$app->booted(function () use ($folder): void {
    Route::middleware('web')->group(fn () => packageRoutes());
    testRoutes("$folder/actions");
    Route::getRoutes()->refreshNameLookups();
});

$kernel = new Kernel($app, $app['router']);
$request = Request::capture();
$kernel->terminate($request, $kernel->handle($request)->send());
