import java.net.Authenticator;
import java.net.PasswordAuthentication;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

/** Posts as Ignition does: it offers an h2c upgrade, and sends the key only when challenged. */
public class Predict {
    public static void main(String[] arguments) throws Exception {
        Authenticator basic = new Authenticator() {
            @Override
            protected PasswordAuthentication getPasswordAuthentication() {
                return new PasswordAuthentication("mes", arguments[1].toCharArray());
            }
        };
        HttpRequest request = HttpRequest.newBuilder(URI.create(arguments[0]))
                .header("Content-Type", "text/plain")
                .POST(HttpRequest.BodyPublishers.ofString(arguments[2]))
                .build();
        HttpClient client = HttpClient.newBuilder().authenticator(basic).build();
        System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
    }
}
