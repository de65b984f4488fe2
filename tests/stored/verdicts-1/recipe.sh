# Wrote the tables beside this file, and leaves the same ones in .git/cache. $MTAC is the command.
git init -qb main
change() { seq "$2" > "$1"; git add "$1"; git commit -qm "$1 $2"; }
change a 20; change b 20
git switch -qc open; change a 23
git switch -qc undone main; change c 1
git switch -qc picked main; change a 21; change b 21
git switch -q main; change d 1; git cherry-pick undone picked~ picked; git revert --no-edit HEAD~2
for n in $(seq 17); do change d 1$n; done
$MTAC git merged
$MTAC compact .git/cache/commit-paths
