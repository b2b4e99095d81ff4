<?php
// phpredis with its default settings. scripts/lib/bench_clients.py says what it is to do.
$role = pcntl_fork() ? (pcntl_fork() ? "writer" : "worker") : "subscriber";
$redis = null;
for ($n = 0;; $n++, usleep(5000)) {
    try {
        if (!$redis) {
            $redis = new Redis();
            $redis->connect("127.0.0.1", (int) $argv[1]);
        }
        if ($role === "subscriber") {
            $redis->subscribe(["news"], fn() => print "heard\n");
        } elseif ($role === "worker") {
            $redis->brpoplpush("jobs", "done", 0);
        } elseif ($redis->rPush("jobs", $n)) {
            print "ok $n\n";
            $redis->publish("news", $n);
        }
    } catch (RedisException $error) {
        print "error $role RedisException\n";
        $redis = null;
    }
}
