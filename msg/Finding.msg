# One thing that a user should know about the data, the estimate or the node.
uint8 VERSION=1

string code        # A stable word for its kind, such as sign_reversed. Programs go by this.
string severity    # info, warn or error.
string subject     # The player or the signal that it is about, or empty.
string text        # Sentences that name the cause and the cure.
string[] settings  # KEY=VALUE for each key of the game file that mends it, as --set takes them.
