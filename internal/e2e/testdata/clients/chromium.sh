# Writes a page to the file $1, and loads it from the URL $2. The page shows the
# body of $3, and runs the script at $4.
cat >"$1" <<END
<!DOCTYPE html><body><script>
const request = new XMLHttpRequest();
request.open("GET", "$3", false);
request.setRequestHeader("Authorization", "Bearer $API_KEY");
request.send();
document.body.append(request.responseText);
</script><script src="$4"></script>
END
chromium --headless --no-sandbox --disable-gpu --disable-background-networking --user-data-dir="$PWD" --dump-dom "$2"
