mkdir logs; seq 400000 > logs/feed; touch -d @1700000000.5 logs/feed; sleep 0.1
$MTAC watch --append-only feed --recheck 2h logs | head -n 1
$MTAC compact "$MTAC_CACHE_DIR"/history/checkpoints.mtac
cp "$MTAC_CACHE_DIR"/history/checkpoints.mtac .
