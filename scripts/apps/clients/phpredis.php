<?php
// phpredis with its default settings. scripts/lib/bench_clients.py says what it is to do.
$role = pcntl_fork() ? (pcntl_fork() ? "writer" : "worker") : "subscriber";
$prefix = (string) getenv("PREFIX");
$redis = null;
for ($n = 0;; $n++, usleep(5000)) {
    try {
        if (!$redis && getenv("CLUSTER")) {
            $redis = new RedisCluster(null, ["127.0.0.1:$argv[1]"]);
        } elseif (!$redis) {
            $redis = new Redis();
            $redis->connect("127.0.0.1", (int) $argv[1]);
        }
        if ($role === "subscriber") {
            $redis->subscribe(["{$prefix}news"], fn($_, $channel, $number) => print "heard $number\n");
        } elseif ($role === "worker") {
            $redis->brpoplpush("{$prefix}jobs", "{$prefix}done", 0);
        } elseif ($redis->rPush("{$prefix}jobs", $n)) {
            print "ok $n\n";
            $redis->publish("{$prefix}news", $n);
        }
    } catch (RedisException | RedisClusterException $error) {
        print "error $role " . get_class($error) . "\n";
        $redis = null;
    }
}
