# Sidekiq with a long queue, which a thread of the same process keeps filling.
# Run as: REDIS_URL=redis://HOST:PORT sidekiq -r ./sidekiq_app.rb
require "sidekiq"

Redis.silence_deprecations = true
Sidekiq.logger.level = Logger::WARN

class Mail
  include Sidekiq::Worker

  def perform(user, _text)
    Sidekiq.redis { |redis| redis.set("mailed:#{user}", 1, ex: 3600) }
    sleep 0.01
  end
end

Sidekiq.configure_server do |config|
  config.on(:startup) do
    Sidekiq::Client.push_bulk("class" => Mail, "args" => (1..50_000).map { |n| [n % 500, "hello"] })
    Thread.new do
      (1..).each do |n|
        4.times { Mail.perform_async(n % 500, "hello") }
        Mail.perform_in(2, n % 500, "later")
        sleep 0.01
      end
    end
  end
end
