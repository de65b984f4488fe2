# Wrote the tables beside this file, and gathers the same ones in out/. $MTAC is the command.
mkdir out repository files logs
cd repository
git init -qb main
change() { seq "$2" > "$1"; git add "$1"; git commit -qm "$1"; }
change a 20
git switch -qc topic; change a 21; change b 3
git switch -q main; change c 1; git cherry-pick topic~2..topic
$MTAC git merged topic
cd ..
echo good > files/f; touch -d @1700000000.5 files/f; sleep 0.1
$MTAC hash files; $MTAC scrub files
echo evil > files/f; touch -d @1700000000.5 files/f
$MTAC scrub files || true
seq 400000 > logs/feed; sleep 0.1
$MTAC watch --append-only feed logs | head -n 1
for table in repository/.git/cache/patch-shapes repository/.git/cache/patch-ids \
  "$MTAC_CACHE_DIR"/hashes/sha256-directories.mtac "$MTAC_CACHE_DIR"/hashes/damaged.mtac \
  "$MTAC_CACHE_DIR"/history/checkpoints.mtac; do
  $MTAC compact "$table"; cp "$table" out
done
