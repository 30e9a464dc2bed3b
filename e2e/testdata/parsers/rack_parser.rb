# Answers with each value that a Rack or a Rails action could take for its token: PORT
require "logger"
require "rack"
require "webrick"
require "action_controller"

def strings(value)
  case value
  when String then [value.b.strip]
  when Hash then strings(value.values)
  when Array then value.flat_map { |item| strings(item) }
  else []
  end
end

def read(env)
  name = env["PATH_INFO"] == "/nested" ? %w[user token] : %w[token]
  rack = Rack::Request.new(env.dup)
  rails = ActionDispatch::Request.new(env.merge("action_dispatch.logger" => Logger.new(nil)))
  readings = [
    -> { rack.GET.dig(*name) },
    -> { rack.POST.dig(*name) },
    -> { env["rack.input"].rewind && rails.request_parameters.dig(*name) },
    -> { rails.query_parameters.dig(*name) },
    -> { rack.cookies["link"] },
    -> { rails.headers["X-Link"] },
    -> { ActionController::HttpAuthentication::Token.token_and_options(rails).first },
  ]
  readings.flat_map do |reading|
    strings(reading.call)
  rescue StandardError # An action would fail, and read nothing.
    []
  end
end

application = ->(env) { [200, {}, [read(env).map { |text| text.unpack1("H*") }.join(" ")]] }
Rack::Handler::WEBrick.run(application, Host: "127.0.0.1", Port: ARGV[0], AccessLog: [], Logger: WEBrick::Log.new(File::NULL))
