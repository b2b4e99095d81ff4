# Sidekiq and redis-rb with their default settings. scripts/lib/bench_clients.py says what they are to do.
require "sidekiq"

PREFIX = ENV.fetch("PREFIX", "")
$stdout.sync = true
Redis.silence_deprecations = true
Sidekiq.logger.level = Logger::FATAL

class Job
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.rpush("#{PREFIX}done", number) }
  end
end

def repeat(role)
  Thread.new do
    (0..).each do |number|
      yield number
    rescue Redis::BaseError => e
      print "error #{role} #{e.class}\n"
    ensure
      sleep 0.005
    end
  end
end

Sidekiq.configure_server do |config|
  config.error_handlers << ->(error, _) { print "error worker #{error.class}\n" }
  config.on(:startup) do
    repeat("subscriber") { Redis.new.subscribe("#{PREFIX}news") { |on| on.message { |_, n| print "heard #{n}\n" } } }
    repeat("writer") do |number|
      Job.perform_async(number)
      print "ok #{number}\n"
      Sidekiq.redis { |redis| redis.publish("#{PREFIX}news", number) }
    end
  end
end
