# A Rails application in one file. It prints each of its arguments' values, as Ruby expressions.
require "logger"
require "tmpdir"
require "rails"
require "active_record/railtie"

ENV["DATABASE_URL"] = "sqlite3::memory:"

class Site < Rails::Application
  config.load_defaults 6.1
  config.root = Dir.mktmpdir
  config.eager_load = false
  config.logger = Logger.new(nil)
  config.autoloader = :classic
  secrets.secret_key_base = "predictable-secret"
end
at_exit { FileUtils.remove_entry(Rails.root) }
Site.initialize!

ActiveRecord::Base.connection.create_table(:users)
class User < ActiveRecord::Base; end

user = User.create!(id: 7)
verifier = ActiveSupport::MessageVerifier.new(Rails.application.key_generator.generate_key("invite"), serializer: JSON)
ARGV.each { |expression| puts binding.eval(expression) }
