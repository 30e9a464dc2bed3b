# A site with Devise as it comes. PORT, FOLDER and DATABASE_URL say where it runs.
# The routes under /test/ stand in for a person's mailbox.
require "logger"
require "rails"
require "active_record/railtie"
require "action_controller/railtie"
require "action_mailer/railtie"
require "devise"
require "devise/version"
require "rack/handler/puma"

class Site < Rails::Application
  config.load_defaults 6.1
  config.root = ENV.fetch("FOLDER")
  config.eager_load = false
  config.cache_classes = true
  config.logger = Logger.new($stderr)
  config.log_level = :fatal
  config.autoloader = :classic
  config.hosts.clear
  config.action_controller.per_form_csrf_tokens = false # A form's token then fits any path, as that of csrf_meta_tags does.
  config.action_mailer.delivery_method = :test
  config.action_mailer.default_url_options = {host: "site"}
  secrets.secret_key_base = "predictable-secret"
end

Devise.setup do |config|
  require "devise/orm/active_record"
  config.mailer_sender = "site@example.com"
  config.confirm_within = 3.days
  config.unlock_strategy = :email
end

ACTED_ON = []

class User < ActiveRecord::Base
  devise :database_authenticatable, :recoverable, :confirmable, :lockable, :validatable

  after_update do
    ACTED_ON << email if (saved_changes.keys & %w[encrypted_password confirmed_at locked_at]).any?
  end
end

class ApplicationController < ActionController::Base
  respond_to :html, :json
end

class TestController < ApplicationController
  def home
    render plain: "Devise #{Devise::VERSION} Rails #{Rails.version}"
  end

  def link
    user = User.new(email: "#{SecureRandom.hex(8)}@example.com", encrypted_password: "unknown")
    user.skip_confirmation! unless params[:kind] == "confirm"
    user.save!(validate: false)
    user.send_reset_password_instructions if params[:kind] == "reset"
    user.lock_access! if params[:kind] == "unlock"
    user.update_columns(reset_password_sent_at: 8.days.ago, confirmation_sent_at: 8.days.ago) if params.key?(:expired)
    ACTED_ON.delete(user.email)
    render json: {link: ActionMailer::Base.deliveries.last.body.to_s[%r{http://site([^"]+)}, 1], user: user.email}
  end

  def actions
    render plain: ACTED_ON.count(params[:user])
  end
end

Site.routes.append do
  devise_for :users
  root "test#home"
  get "test/link"
  get "test/actions"
end
Site.initialize!

ActiveRecord::Base.connection.create_table(:users) do |t|
  t.string :email, :encrypted_password, :reset_password_token, :confirmation_token, :unconfirmed_email, :unlock_token
  t.datetime :reset_password_sent_at, :confirmed_at, :confirmation_sent_at, :locked_at
  t.integer :failed_attempts, default: 0
end

# Rails loads a class at its first use, which is not safe among threads.
[Devise::PasswordsController, Devise::ConfirmationsController, Devise::UnlocksController, Devise::SessionsController]
Rack::Handler::Puma.run(Site, Host: "127.0.0.1", Port: ENV.fetch("PORT"), Threads: "10:10", Silent: true)
